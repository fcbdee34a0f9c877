"""Lookback: what a stream's previous frame says about bad data. It never enters a fit."""
