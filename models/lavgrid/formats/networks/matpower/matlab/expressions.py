"""The evaluation of MATLAB expressions on matrices of real numbers."""

import re
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.networks.matpower.matlab.statements import CONTINUED
from lavgrid.numerics.arrays import Floats, Indices

Variables: TypeAlias = Mapping[str, Floats | InputError]
"""Each value is a 2-D array, or an error if it could not be evaluated, raised only on use."""

NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"

_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME}|\[[^][]*\]|\.?[*/^]|\S")
_SPACE_WITHIN_CELL = re.compile(r" ?(\.?[*/^]) ?| ?([+-]) |(\() | (\))")
"""Between brackets, "1 - 2" is one cell and "1 -2" is two."""

_CONSTANTS = {"pi": np.pi, "true": 1.0, "false": 0.0}
_CONSTANTS |= {name: float(name) for name in ("Inf", "inf", "NaN", "nan")}
_FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


def evaluate(text: str, variables: Variables, line: int) -> Floats:
    """The value of an expression that starts on this line. Raises InputError."""
    parser = _Parser(text, variables, line)
    return parser.whole(parser.sum)


def select(text: str, shape: tuple[int, ...], variables: Variables, line: int) -> list[Indices]:
    """The index, into a matrix of this shape, that "(rows, columns)" stands for."""
    parser = _Parser(text, variables, line)
    index = parser.subscripts(shape)
    parser.expect("")
    return index


def literal_rows(literal: str, line: int) -> list[tuple[int, str]]:
    """The rows of a matrix in square brackets, each with its line."""
    rows = []
    for text in literal[1:-1].split("\n"):
        for row in text.split(";"):
            if content := row.lstrip():
                rows.append((line + row.count(CONTINUED, 0, len(row) - len(content)), content))
            line += row.count(CONTINUED)
        line += 1
    return rows


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, text: str, variables: Variables, line: int) -> None:
        self.text, self.variables, self.line = text, variables, line
        self.tokens: list[str] = ["", *reversed(_TOKEN.findall(text))]

    def whole(self, rule: Callable[[], Floats]) -> Floats:
        value = rule()
        self.expect("")
        return value

    def sum(self) -> Floats:
        value = self.product()
        while operator := self.take("+", "-"):
            value = self.apply(operator, value, self.product())
        return value

    def product(self) -> Floats:
        value = self.signed(self.power)
        while operator := self.take("*", "/", ".*", "./"):
            value = self.apply(operator, value, self.signed(self.power))
        return value

    def signed(self, rule: Callable[[], Floats]) -> Floats:
        sign = 1.0
        while operator := self.take("+", "-"):
            sign *= -1 if operator == "-" else 1
        return sign * rule()

    def power(self) -> Floats:
        value = self.atom()
        while operator := self.take("^", ".^"):
            value = self.apply(operator, value, self.signed(self.atom))
        return value

    def atom(self) -> Floats:
        if self.tokens[-1] == "(":
            return self.parenthesised()
        token = self.tokens.pop()
        if _NUMBER.fullmatch(token):
            return np.array([[float(token.lower().replace("d", "e"))]])
        if token.startswith("[") and token.endswith("]"):
            return self.literal(token)
        if (value := self.variables.get(token)) is not None:
            if isinstance(value, InputError):
                raise value
            return value[tuple(self.subscripts(value.shape))] if self.tokens[-1] == "(" else value
        if token in _CONSTANTS:
            return np.array([[_CONSTANTS[token]]])
        if token in _FUNCTIONS:
            return np.asarray(_FUNCTIONS[token](self.parenthesised()))
        raise self.refusal(f"{token:.40} is not known" if re.fullmatch(NAME, token) else None)

    def parenthesised(self) -> Floats:
        self.expect("(")
        value = self.sum()
        self.expect(")")
        return value

    def subscripts(self, shape: tuple[int, ...]) -> list[Indices]:
        index = []
        for size, opening in zip(shape, "(,", strict=True):
            self.expect(opening)
            chosen = np.arange(1.0, size + 1) if self.take(":") else self.sum().ravel(order="F")
            if not np.isin(chosen, np.arange(1, size + 1)).all():
                raise self.refusal(f"an index is not between 1 and {size}")
            index.append(chosen.astype(int) - 1)
        self.expect(")")
        return list(np.ix_(*index))

    def literal(self, token: str) -> Floats:
        rows: list[tuple[int, list[float]]] = []
        faults: list[Fault] = []
        for line, text in literal_rows(token, self.line):
            try:
                rows.append((line, list(map(float, text.replace(",", " ").split()))))
            except ValueError:
                try:
                    rows.append((line, self.cells(text, line)))
                except InputError as error:
                    faults.extend(error.faults)
        usual = int(np.bincount([len(cells) for _, cells in rows] or [0]).argmax())
        faults.extend(
            Fault(f"the row has {len(cells)} columns, and the others have {usual}", line=line)
            for line, cells in rows
            if len(cells) != usual
        )
        raise_if_any(faults)
        return np.array([cells for _, cells in rows]).reshape(len(rows), usual)

    def cells(self, row: str, line: int) -> list[float]:
        joined = _SPACE_WITHIN_CELL.sub(lambda match: match[0].strip(), " ".join(row.split()))
        cells = joined.replace(",", " ").split()
        values = [evaluate(cell, self.variables, line) for cell in cells]
        if any(value.size != 1 for value in values):
            raise InputError(Fault("cannot join matrices: a cell must be one number", line=line))
        return [value.item() for value in values]

    def apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        elementwise = {
            "*": 1 in (left.size, right.size),
            "/": right.size == 1,
            "^": left.size == right.size == 1,
        }.get(operator, left.shape == right.shape or 1 in (left.size, right.size))
        if not elementwise:
            raise self.refusal(f"{operator} does not work cell by cell on these matrices")
        return np.asarray(_OPERATORS[operator[-1]](left, right))

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            raise self.refusal()

    def refusal(self, why: str | None = None) -> InputError:
        shown = " ".join(self.text[:200].split())
        cause = f"cannot read {shown!r:.60}: {why or 'it is not plain arithmetic'}"
        return InputError(Fault(cause, line=self.line))
