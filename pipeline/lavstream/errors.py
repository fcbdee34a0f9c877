"""The service's run-time errors, each reported in one line. Input errors are in `lavgrid`."""

import errno
import os
import re
import ssl

from lavgrid import InputError
from lavgrid._service import how_to_install

_ERRNO = re.compile(r"\[Errno (\d{1,4})\]")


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
        super().__init__(f"{purpose} needs an extra: {how_to_install(extra)}")


def cause_of(error: BaseException) -> str:
    """Say in a few words why something failed, without error numbers or Python's notation.

    An error that no user can have caused keeps the name of its type, for a bug report.
    """
    if isinstance(error, BaseExceptionGroup):
        return "; ".join(map(cause_of, error.exceptions))
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {getattr(error, 'verify_message', None) or error.reason or error}"
    if isinstance(error, OSError):
        # asyncio joins the errors of a host's several addresses into one text.
        numbers = [error.errno] if error.errno else map(int, _ERRNO.findall(str(error)))
        if known := dict.fromkeys(os.strerror(number) for number in numbers if number > 0):
            return "; ".join(known)
        if str(error).startswith("could not bind on any address"):
            return os.strerror(errno.EADDRNOTAVAIL)
        return error.strerror or str(error) or "the connection failed"
    text, kind = str(error), type(error).__name__
    if isinstance(error, RunError | InputError) or text.startswith(kind):
        return text
    return f"{kind}: {text}" if text else kind
