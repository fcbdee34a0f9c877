"""How often the estimator and its rivals are misled by gross errors."""

from lavgrid.robustness.noise_free import Score
from lavgrid.robustness.study import Robustness, study_robustness

__all__ = ["Robustness", "Score", "study_robustness"]
