"""The three blocks of common movements: trends, factors and shocks."""
