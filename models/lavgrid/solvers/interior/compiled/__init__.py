"""The method's operations as loops for numba. Importing this package's modules needs numba."""
