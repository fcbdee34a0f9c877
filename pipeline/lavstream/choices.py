"""The allowed values of the estimator's options, as types that typer and msgspec can check."""

from typing import Literal

Method = Literal["lav", "wls", "wls-plain"]
Model = Literal["auto", "ac", "dc", "pmu"]
Policy = Literal["drop", "drop-all", "reweight", "keep"]
Solver = Literal["linprog", "interior"]
ZeroInjection = Literal["off", "auto"]
