"""Networks and measurements of pandapower, read without it."""
