"""Sparse linear algebra as loops for numba. Importing this package's modules needs numba."""
