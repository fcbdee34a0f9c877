"""Meters, snapshots, and the measurement models h(x) with their Jacobians."""
