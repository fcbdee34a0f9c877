"""Readers of network files: MATPOWER, pandapower, PSS/E, XIIDM and CGMES."""
