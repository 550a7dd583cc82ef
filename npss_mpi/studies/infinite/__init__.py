"""The infinite system, from a series of ever larger boxes."""
