"""Reads the result topics for `lavstream monitor`."""
