"""Leverage analysis: each meter's margin, its proof, and the weights that protect the estimate."""
