"""Run the long checks if the model's code has changed since they passed: ``python tools/long_checks.py``.

A pass writes the hash of that code to tests/long_checks.sha256. Commit it, or CI runs the checks again.
"""

import hashlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
STAMP = ROOT / "tests" / "long_checks.sha256"
PACKAGES = "auto", "cluster", "estimators", "inference", "models", "runtime", "statespace"


def code_hash() -> str:
    model = [path for name in PACKAGES for path in (ROOT / "bayesmf" / name).rglob("*.py")]
    tests = [
        path
        for path in (ROOT / "tests").rglob("*.py")
        if not path.name.startswith("test_") or b"mark.long" in path.read_bytes()
    ]
    paths = sorted([*model, *tests, ROOT / "bayesmf" / "fitting.py", ROOT / "pyproject.toml"])
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()


def main() -> int:
    current = code_hash()
    if STAMP.exists() and STAMP.read_text().strip() == current:
        print("The long checks have passed on this code.")
        return 0
    status = subprocess.run(
        [sys.executable, "-m", "pytest", "-n", "2", "-m", "long"], cwd=ROOT, check=False
    ).returncode
    if status == 0:
        STAMP.write_text(current + "\n")
    return status


if __name__ == "__main__":
    sys.exit(main())
