"""Readers of pandapower networks and measurements, which do not import pandapower."""
