"""The compiled `method.System`: a Jacobian, and the matrix of Newton's step that it makes."""

import math

from lavgrid.measurement.ac import NO_CURRENT_PU
from lavgrid.measurement.base import ANGLE, MAGNITUDE, POWER
from lavgrid.numerics.arrays import Floats
from lavgrid.solvers.compiled.jacobian import Jacobian
from lavgrid.solvers.interior.point import Point

_Moves = tuple[float, float, float, float]
"""How the real part of a quantity moves with a variable's two parts, then its imaginary part."""


class System(Jacobian):
    def factor(self, point: Point, curved: bool, damping: float) -> bool:
        self.assemble(point.d, damping)
        if curved:
            self.bend(point.s)
        return self.factors.decompose()

    def bend(self, s: Floats) -> None:
        """Add the Hessian of y'r, with y = 1 - s. `AcModel.curvature` has the formulas."""
        starts, groups, coefficient, pair = self.starts, self.groups, self.coefficient, 0
        for group in range(len(groups) - 1):
            top, bottom = groups[group], groups[group + 1]
            width, mate = self.between(starts[top], starts[top + 1]), -1
            for i in range(self.between(0, top), self.between(0, bottom)):
                start, reads, amount = starts[i], self.reads[i], (s[i] - 1) * self.weights[i]
                if reads == POWER and i != mate:
                    # P and Q at one place share their V, and are taken together.
                    own = self.between(start, self.own[i])
                    mate = i + (i + 1 < bottom and self.own[i + 1] == self.own[i] + width)
                    other = (s[mate] - 1) * self.weights[mate] * (mate - i)
                    dv = self.moves(start + own, 1 + 0j)
                    for k in range(width):
                        both = (
                            amount * coefficient[start + k] + other * coefficient[starts[mate] + k]
                        )
                        self.couple(pair, k, own, self.moves(start + k, both), dv)
                elif reads in (MAGNITUDE, ANGLE):
                    form = self.forms[i]
                    length = math.sqrt(form.real * form.real + form.imag * form.imag)
                    inverse = form.conjugate() * (1 / length**2 if length > NO_CURRENT_PU else 0.0)
                    by = -0.5j * amount * length if reads == MAGNITUDE else -amount + 0j
                    for k in range(width):
                        u = self.moves(start + k, by * inverse * coefficient[start + k])
                        for m in range(width):
                            v = self.moves(start + m, inverse * coefficient[start + m])
                            self.couple(pair, k, m, u, (v[2], v[3], 0.0, 0.0))
            pair += width * (width + 1) // 2

    def moves(self, entry: int, times: complex) -> _Moves:
        """The `slopes` of a multiple of this entry's variable."""
        slope, re, im = self.slopes[self.variable[entry]], times.real, times.imag
        a, b, c, d = slope.a, slope.b, slope.c, slope.d
        return re * a - im * c, re * b - im * d, re * c + im * a, re * d + im * b

    def couple(self, pair: int, k: int, m: int, u: _Moves, v: _Moves) -> None:
        """Add Re(u conj v) and its transpose, between a group's variables k and m."""
        high, low = max(k, m), min(k, m)
        block = self.factors.blocks[self.targets[pair + high * (high + 1) // 2 + low]]
        xx, xy = u[0] * v[0] + u[2] * v[2], u[0] * v[1] + u[2] * v[3]
        yx, yy = u[1] * v[0] + u[3] * v[2], u[1] * v[1] + u[3] * v[3]
        straight, transposed = 1.0 * (k >= m), 1.0 * (k <= m)
        block.a += (straight + transposed) * xx
        block.b += straight * xy + transposed * yx
        block.c += straight * yx + transposed * xy
        block.d += (straight + transposed) * yy
