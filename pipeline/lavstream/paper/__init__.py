"""Reproduces the tables and figures of the leverage-point paper that `published` cites."""
