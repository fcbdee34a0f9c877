"""`make contract`: record what is new since the release."""

import sys

from support.surface import today
from support.surface.promises import Promises

promises, lines = Promises(), today()
promises.record(lines)
if broken := promises.broken(lines):
    sys.exit("\n".join(["These were promised, and no longer hold:", *broken]))
