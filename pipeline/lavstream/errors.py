"""The service's run-time errors, each reported in one line. Input errors are in `lavgrid`."""


class RunError(RuntimeError):
    """The command was called correctly but failed: there is no broker, or a port is in use."""


class Undelivered(RunError):
    """Sending failed, and may succeed later."""


class MissingExtra(RunError):
    """An optional package is not installed.

    Args:
        purpose: What needs it, as the subject of a sentence.
        extra: The name of the extra that installs it.
    """

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(f"{purpose} needs an extra: pip install 'lavstream[{extra}]'")
