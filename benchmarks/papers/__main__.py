"""Rerun the papers' experiments and print their figures beside ours. docs/papers.md sums them up.

python -m benchmarks.papers [cggt jlg gt xll] [--effort 1]
"""

import argparse
import time

import numpy as np

from benchmarks.papers import cggt, gt, jlg, xll

PAPERS = {"cggt": cggt, "jlg": jlg, "gt": gt, "xll": xll}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; all by default")
parser.add_argument("--effort", type=float, default=1, help="multiplies every number of runs")
arguments = parser.parse_args()
if unknown := set(arguments.papers) - set(PAPERS):
    parser.error(f"unknown papers: {', '.join(sorted(unknown))}")

for name in arguments.papers or PAPERS:
    start = time.process_time()
    for experiment, runs in PAPERS[name].EXPERIMENTS:
        runs = max(2, round(runs * arguments.effort))
        print(f"\n{experiment.__doc__} {runs} runs a cell.\n")
        experiment(np.random.default_rng(0), runs)
    print(f"\n({name}: {time.process_time() - start:.0f} CPU seconds)")
