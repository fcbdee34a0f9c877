"""Readers and writers of network, meter, snapshot and matrix files."""
