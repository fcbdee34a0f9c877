"""The values that the estimator's options take."""

from typing import Literal

ModelName = Literal["auto", "ac", "dc", "pmu"]
PolicyName = Literal["drop", "drop-all", "reweight", "keep"]
SolverName = Literal["linprog", "interior", "fast"]
EstimatorName = Literal["lav", "wls", "wls-plain"]
PseudoRule = Literal["off", "file", "last"]
RefineRule = Literal["auto", "on", "off"]
ZeroInjectionRule = Literal["off", "auto"]
