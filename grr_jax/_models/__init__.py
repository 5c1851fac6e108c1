"""The models beyond the paper's, in pure JAX. Each has its solver beside it.

A model finds its slopes and calls `conclude`, or changes how rows are ranked by an `Observation`.
"""
