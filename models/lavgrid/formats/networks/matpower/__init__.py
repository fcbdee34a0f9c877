"""Readers of MATPOWER cases, as text and as MAT-files."""
