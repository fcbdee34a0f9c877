"""A parser for the subset of MATLAB that case files use. Nothing in a file is executed."""
