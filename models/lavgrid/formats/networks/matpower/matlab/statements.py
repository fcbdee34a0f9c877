"""The splitting of a MATLAB file's text into statements."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from lavgrid.errors import Fault, InputError

CONTINUED = "\v"
"""Stands for the end of a continued line: white space, but one that counts as a line."""

_STRING_OR_COMMENT = re.compile(r"""(?<![\w.)\]}'])'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*""")
_IN_A_CELL = rf"(?:[\s,;]|{_STRING_OR_COMMENT.pattern})*+"
_ANY_MARK = re.compile(r"[][(){};,\n]")
_BRACKET = re.compile(r"[][(){}]")


class Statement(NamedTuple):
    line: int
    text: str
    """Without comments, and with every string emptied."""


def split_statements(source: str) -> Iterator[Statement]:
    code = "".join(_code_lines(source.replace(CONTINUED, " "))) + "\n"
    line, start, position, depth = 1, 0, 0, 0
    while mark := (_BRACKET if depth else _ANY_MARK).search(code, position):
        position = mark.end()
        if mark[0] in "[({":
            depth += 1
        elif mark[0] in "])}":
            if not depth:
                line += _line_ends(code[start:position])
                raise InputError(Fault(f"this {mark[0]} closes nothing", line=line))
            depth -= 1
        else:
            if text := code[start : mark.start()].strip():
                yield Statement(line, text)
            line += _line_ends(code[start:position])
            start = position
    if depth:
        raise InputError(Fault("a bracket is never closed; is the file cut short?", line=line))


def _line_ends(code: str) -> int:
    return code.count("\n") + code.count(CONTINUED)


def _code_lines(source: str) -> Iterator[str]:
    comment_depth, end = 0, "\n"
    for line in source.split("\n"):
        bare = line.strip()
        comment_depth += bare in ("%{", "#{")
        if comment_depth or bare.startswith(("%", "#")):
            comment_depth -= comment_depth > 0 and bare in ("%}", "#}")
            yield end  # A comment does not end a row that is being continued.
            continue
        if "%" in line or "'" in line or "..." in line or "#" in line or '"' in line:
            line = _STRING_OR_COMMENT.sub(_replacement, line)
        end = CONTINUED if line.endswith(CONTINUED) else "\n"
        yield line.removesuffix(CONTINUED) + end


def _replacement(match: re.Match[str]) -> str:
    return {"'": "''", '"': "''", ".": CONTINUED}.get(match[0][0], "")


def strings_assigned(source: str, name: str, line: int) -> list[str]:
    """The strings in `name = {'a'; 'b'}`, if such a statement starts on this line."""
    text = source.split("\n", line - 1)[-1]
    cell = re.match(rf"[^\n%#]*?{re.escape(name)}\s*=\s*\{{({_IN_A_CELL})\}}", text)
    found = (match[0] for match in _STRING_OR_COMMENT.finditer(cell[1] if cell else ""))
    return [each[1:-1].replace("''", "'").strip() for each in found if each[0] in "'\""]
