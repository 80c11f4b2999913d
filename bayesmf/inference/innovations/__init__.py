"""The steps for factors in the innovations: the stages of the cut posterior, which are in NumPy."""
