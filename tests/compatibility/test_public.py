"""Programs keep working: every line of public.txt and added.txt still holds."""

from support import surface
from support.surface.promises import Promises

RELEASED = (2540, "e0450a760f9797a4ec908bd32d52434cd7178dede85dddead392ce6307ede5d0")
"""The count and digest of public.txt. They change only when a release moves added.txt into it."""


def test_the_released_lines_are_untouched():
    assert Promises().seal == RELEASED, "restore public.txt: `make contract` writes to added.txt"


def test_all_that_was_promised_still_holds():
    broken = Promises().broken(surface.today())
    assert not broken, "\n".join(["these were promised, and must stay:", *broken])
