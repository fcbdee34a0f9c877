"""Failures of the service that are told in one line. For faults in input, see lavgrid.errors."""


class RunError(RuntimeError):
    """The call was sound, but the run failed: no broker, a port in use."""


class Undelivered(RunError):
    """Sending failed, and may succeed later."""


class MissingExtra(RunError):
    """An optional package is not installed."""

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(f"{purpose} needs an extra: pip install 'lavstream[{extra}]'")
