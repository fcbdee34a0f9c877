"""Studies: results computed afresh, as tables and pictures."""
