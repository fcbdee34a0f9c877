"""Leverage analyses in the background: which to run, where, and their cached reports."""
