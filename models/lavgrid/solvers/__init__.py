"""The LAV and WLS solvers, and where their iterations start."""
