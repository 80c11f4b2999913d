"""The cut posterior (Plummer 2015) of the model with factors in the innovations.

Each stage takes the draws of those before it as given, and learns from a model that leaves out those after it: the
settings of the own dynamics, the scales, the correlations, and the factors' dynamics. Gaps are drawn given all four.
"""
