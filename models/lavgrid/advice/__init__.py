"""Explanations of leverage points, and advice on which meters to add to remove them."""

from lavgrid.advice.advisor import Advice, Proposal, Standing, advise
from lavgrid.advice.candidates import Candidate, gather_candidates
from lavgrid.advice.explanation import Explanation, explain

__all__ = [
    "Advice",
    "Candidate",
    "Explanation",
    "Proposal",
    "Standing",
    "advise",
    "explain",
    "gather_candidates",
]
