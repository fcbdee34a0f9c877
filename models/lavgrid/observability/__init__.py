"""Observability analysis: which states a set of meters determines."""
