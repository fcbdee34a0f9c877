"""The tuned LAV solver: an interior-point method on a pattern that is fixed for each topology.

`method` is the algorithm, written once against the operations of a `Point` and a `System`.
`point` and `portable` give those in numpy and qdldl; `compiled` gives them as numba loops.
"""
