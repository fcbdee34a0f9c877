"""What a historian's quality and status cells say of a reading."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Literal, TypeAlias

from lavgrid.formats.tabular.cells import as_label

Sense: TypeAlias = Literal["code", "good", "bad"]
"""A column holds a quality code, or says yes if the reading is good, or says yes if it is bad."""

_NAMES: dict[Sense, str] = {
    "code": """quality qual status stat qualitycode statuscode opcquality dataquality qualitydetail
        qualityflag qualityflags stateflags statusflags statusword flag flags validity""",
    "good": "good isgood valid isvalid ok",
    "bad": "bad isbad questionable isquestionable substituted issubstituted suspect error stale",
}
SENSES: dict[str, Sense] = {w: sense for sense, words in _NAMES.items() for w in words.split()}
"""By a heading's letters, what its column holds."""

OPC_GOOD = "192"
GOOD_QUALITIES = ("good", "ok", "valid", "true", OPC_GOOD)

_GOOD_WORD = re.compile("|".join([*GOOD_QUALITIES, r"good\b.*", "goodnonspecific", "normal"]))
_YES, _NO = ("true", "yes", "y", "t", "1", "-1"), ("false", "no", "n", "f", "0")
_HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,16}")


class Quality:
    """Judges the cells of one column.

    Args:
        sense: What the column holds.
        cells: All its cells. If one is OPC's code for good, 0 is OPC's code for bad.
        good: The codes that the user says are good. With any, no code is ambiguous.
    """

    def __init__(self, sense: Sense, cells: Iterable[str], good: Collection[str]) -> None:
        self._sense, self._good = sense, {_plain(code) for code in good}
        self._is_settled = bool(good) or OPC_GOOD in map(_plain, set(cells))

    def is_good(self, cell: str) -> bool:
        """Whether a reading with this cell can be used. Raises ValueError if that is not clear."""
        code = _plain(cell)
        if not code:
            return True
        if self._sense == "bad":
            return code in _NO or bool(code not in _YES and _GOOD_WORD.fullmatch(code))
        if self._sense == "good" and code in (*_YES, *_NO):
            return code in _YES
        if code in ("0", "1") and not self._is_settled:
            raise ValueError(
                f"{cell} is ambiguous, for historians differ: say which code is good with "
                "--good-quality 0 or --good-quality 1"
            )
        return code in self._good or bool(_GOOD_WORD.fullmatch(code))


def _plain(cell: str) -> str:
    code = as_label(unicodedata.normalize("NFKC", cell).strip().lower().removesuffix("."))
    return str(int(code, 16)) if _HEXADECIMAL.fullmatch(code) else code
