"""`lavstream demo`: runs the whole pipeline, with nothing to set up."""

import signal
from contextlib import suppress
from typing import Annotated

from typer import Option

FRAMES = Option(min=1, metavar="N", help="Frames to share among the six scenes, ten a second.")
LOOP = Option("--loop", help="Repeat the scenes, and keep the page up, until Ctrl-C.")


def demo(frames: Annotated[int, FRAMES] = 200, loop: Annotated[bool, LOOP] = False) -> None:
    """See the whole pipeline at work on IEEE 14, with an embedded broker.

    \b
    Example:
      lavstream demo --loop
    """
    # Unwinding is what stops the worker, so SIGTERM must unwind as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        from lavstream.demo.show import play

        play(frames, loop)
