"""`lavstream view`, and the sources of its snapshots."""
