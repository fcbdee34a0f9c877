"""The variables that a MATLAB file's assignments define."""

import re
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.matpower.matlab.expressions import (
    NAME,
    evaluate,
    literal_rows,
    select,
)
from lavgrid.formats.networks.matpower.matlab.statements import Statement, split_statements
from lavgrid.numerics.arrays import Floats

Constants: TypeAlias = Mapping[str, Mapping[str, int]]
"""For each function that returns constants, their names and values in its order."""

_FUNCTION = re.compile(r"function\b\s*(?:\[?([\w\s,]*)\]?\s*=)?")
_ASSIGNMENT = re.compile(rf"({NAME})\s*([({{][^=]*)?=(?!=)\s*(.*)", re.DOTALL)
_UNPACKING = re.compile(r"\[([\w\s,.~]*)\]\s*=\s*(.*)", re.DOTALL)
_LITERAL = re.compile(r"\[[^][]*\]")
_PRINTING = re.compile(r"(?:clc|disp|fprintf|warning)\b[^=]*")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")


class MatlabWorkspace:
    """Evaluates a file's assignments. An unsupported one makes its variable or the file fail."""

    def __init__(self, source: str, constants: Constants) -> None:
        self.outputs: list[str] = []
        """What the file's function returns."""
        self.variables: dict[str, Floats | InputError] = {}
        self.assigned_on: dict[str, int] = {}
        self._row_lines: dict[str, list[int]] = {}
        self._constants = constants
        with np.errstate(all="ignore"):
            for statement in self._reached(source):
                self._follow(statement)

    def matrix(self, name: str) -> Floats | None:
        """A variable, or None if it was never set. Raises InputError if it could not be read."""
        value = self.variables.get(name)
        if isinstance(value, InputError):
            raise value
        return value

    def line(self, name: str, row: int) -> int:
        """The line on which a row of a variable was written."""
        lines = self._row_lines.get(name)
        return lines[row] if lines else self.assigned_on[name]

    def _reached(self, source: str) -> Iterator[Statement]:
        """The statements of the main function, without the branches that are not taken."""
        taken: list[bool] = []
        for place, statement in enumerate(split_statements(source)):
            word = re.split(r"\W", statement.text, maxsplit=1)[0]
            if (function := _FUNCTION.match(statement.text)) and place == 0:
                self.outputs = (function[1] or "").replace(",", " ").split()
            elif function or (word == "return" and all(taken)):
                return
            elif word in ("end", "endif", "endfunction"):
                del taken[-1:]
            elif statement.text == "else" and taken:
                taken[-1] = not taken[-1]
            elif word in ("else", "elseif"):
                raise _refusal(statement)
            elif not all(taken):
                taken += [False] * (word in _BLOCKS)
            elif word == "if":
                condition = self._value(statement.text[2:], statement.line)
                taken.append(bool(condition.size and condition.all()))
            elif word in _BLOCKS:
                raise _refusal(statement)
            else:
                yield statement

    def _follow(self, statement: Statement) -> None:
        line, text = statement
        if assignment := _ASSIGNMENT.fullmatch(text):
            name, subscripts, expression = assignment.groups()
            try:
                if subscripts:
                    self._update(name, subscripts, expression, statement)
                    return
                self._set(name, self._value(expression, line), line)
                if _LITERAL.fullmatch(expression):
                    self._row_lines[name] = [at for at, _ in literal_rows(expression, line)]
            except InputError as error:
                self._set(name, error, line)
            except RecursionError:
                raise _refusal(statement) from None
        elif unpacking := _UNPACKING.fullmatch(text):
            values = iter(self._constants.get(unpacking[2], {}).values())
            for name in unpacking[1].replace(",", " ").split():
                value = next(values, None)
                self._set(name, np.array([[value]], float) if value else _refusal(statement), line)
        elif text == "define_constants":
            for constants in self._constants.values():
                for name, number in constants.items():
                    self._set(name, np.array([[number]], float), line)
        elif not _PRINTING.fullmatch(text):
            raise _refusal(statement)

    def _value(self, expression: str, line: int) -> Floats:
        try:
            return evaluate(expression, self.variables, line)
        except RecursionError:
            raise _refusal(Statement(line, expression)) from None

    def _set(self, name: str, value: Floats | InputError, line: int) -> None:
        self.variables[name], self.assigned_on[name] = value, line
        self._row_lines.pop(name, None)
        for field in [known for known in self.variables if known.startswith(f"{name}.")]:
            self.variables[field] = _refusal(Statement(line, f"{name} = ..."))

    def _update(self, name: str, subscripts: str, expression: str, statement: Statement) -> None:
        if (matrix := self.matrix(name)) is None:
            raise _refusal(statement)
        index = tuple(select(subscripts, matrix.shape, self.variables, statement.line))
        value, shape = self._value(expression, statement.line), matrix[index].shape
        if value.size != 1 and value.shape != shape:
            raise _refusal(statement)
        self.variables[name] = changed = matrix.copy()
        changed[index] = value


def _refusal(statement: Statement) -> InputError:
    shown = " ".join(statement.text[:200].split())
    cause = f"cannot follow {shown!r:.60}; for a case made by code, write it out with savecase"
    return InputError(Fault(cause, line=statement.line))
