"""The four papers' Monte Carlo experiments, with their figures beside ours."""
