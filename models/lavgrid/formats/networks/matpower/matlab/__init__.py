"""As much of the MATLAB language as case files use. Nothing in a file is ever executed."""
