"""The service around `lavgrid`: commands, the worker, feeds, the operator's page and messages."""
