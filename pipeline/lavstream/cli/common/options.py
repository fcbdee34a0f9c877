"""Arguments and options that commands share: `model: ModelOption = "auto"`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lavgrid._service import (
    EstimatorName,
    ModelName,
    PolicyName,
    SolverName,
    ZeroInjectionRule,
)

NETWORK = Argument(metavar="NETWORK", help="A network file, or the built-in ieee14.")
METERS = Argument(metavar="METERS", help="The meters, as CSV.")
GRID = Option("--grid", metavar="NAME", help="The grid's name in messages.")
BROKER = Option("--broker", metavar="HOST:PORT", help="Kafka brokers, parted by commas.")
PREFIX = Option("--prefix", metavar="NAME", help="Topics are PREFIX.snapshots and so on.")
MODEL = Option("--model", help="The measurement model. auto: pmu if all are phasors, else ac.")
POLICY = Option("--policy", help="What is done about leverage points.")
SOLVER = Option(
    "--solver", help="What solves LAV. interior is many times faster, and fast faster still."
)
ESTIMATOR = Option("--estimator", help="wls removes bad meters and wls-plain does not.")
ZERO_INJECTION = Option(
    "--zero-injection", help="auto: nothing is injected at buses with no load or generator."
)
EXACT_MARGINS = Option("--exact-margins", help="Give exact margins above 500 rows too.")
NODE_BREAKER = Option(
    "--node-breaker", help="Keep the model's switches, and give results by busbar section."
)
PSEUDO = Option(
    "--pseudo", help="Fill unobservable parts from the file's injections, or the last estimate."
)
REFINE = Option(
    "--refine", help="on: publish least squares on the sound meters. auto: on for guarded LAV."
)
LOOKBACK = Option(
    "--lookback", metavar="SECONDS", help="How old a frame may be to break a tie. 0: use none."
)
MAX_SD = Option("--max-sd", metavar="PU", help="A less certain voltage makes an estimate degraded.")

NetworkArgument = Annotated[str, NETWORK]
MetersArgument = Annotated[Path, METERS]
GridOption = Annotated[str, GRID]
BrokerOption = Annotated[str | None, BROKER]
PrefixOption = Annotated[str, PREFIX]
ModelOption = Annotated[ModelName, MODEL]
PolicyOption = Annotated[PolicyName, POLICY]
SolverOption = Annotated[SolverName, SOLVER]
EstimatorOption = Annotated[EstimatorName, ESTIMATOR]
ZeroInjectionOption = Annotated[ZeroInjectionRule, ZERO_INJECTION]
NodeBreakerOption = Annotated[bool, NODE_BREAKER]
ExactMarginsOption = Annotated[bool, EXACT_MARGINS]
