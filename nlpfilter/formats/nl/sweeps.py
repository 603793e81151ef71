"""The passes over a graph that give its values and derivatives. `structure` has the terms."""

# The rules read best as tables, one operator to a line.
# ruff: noqa: E701, RUF009

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlpfilter.formats.nl.codes import Op
from nlpfilter.native.procedures import Floats, Int32s, Kernel

_LN_10 = float(np.log(10))


def _later(dtype: Any) -> Any:
    return field(default_factory=lambda: np.zeros(0, dtype))


@dataclass(eq=False)
class Sweeps(Kernel):
    """The objective counts as the last row."""

    op: Int32s
    left: Int32s
    right: Int32s
    value: Floats
    roots: Int32s
    row_start: Int32s
    columns: Int32s
    linear: Floats
    """The rows' linear parts, on the Jacobian's pattern."""
    rows: Floats

    moving: Int32s
    is_active: Int32s
    parent_edge: Int32s
    stations: Int32s
    edge_start: Int32s
    edges: Int32s
    targets: Int32s
    gradient_start: Int32s
    gradient_variables: Int32s
    gradients: Floats
    partial: Floats
    """By edge: the node's slope in that operand."""
    slope: Floats
    """By edge: the slope of the station above it."""
    is_closed: Int32s
    """By edge: it lies in a branch that is not taken, where NaN does not count."""
    jacobian: Floats
    scratch: Floats
    """One zero for each variable."""

    multipliers: Floats
    adjoint: Floats
    weights: Floats
    hessian_start: Int32s = _later(np.int32)
    hessian_columns: Int32s = _later(np.int32)
    share_start: Int32s = _later(np.int32)
    share_weight: Int32s = _later(np.int32)
    share_slope: Int32s = _later(np.int32)
    share_station: Int32s = _later(np.int32)
    hessian: Floats = _later(np.float64)

    # fmt: off
    def evaluate(self, start: int, end: int) -> None:
        for i in range(start, end):
            op = int(self.op[i])
            if op != Op.NUMBER:
                a, b = self.value[self.left[i]], self.value[self.right[i]]
                if op == Op.MULTIPLY:
                    self.value[i] = a * b
                elif op == Op.ADD:
                    self.value[i] = a + b
                elif op != Op.TEXT:
                    self.value[i] = self.apply(op, a, b)
        if end == len(self.op):
            for row in range(len(self.rows)):
                total = 0.0
                for place in range(self.row_start[row], self.row_start[row + 1]):
                    total += self.linear[place] * self.value[self.columns[place]]
                self.rows[row] = total + self.value[self.roots[row]]

    def apply(self, op: int, a: float, b: float) -> float:
        match op:
            case Op.SUBTRACT: return a - b
            case Op.DIVIDE: return a / b
            case Op.NEGATE: return -a
            case Op.SQUARE: return a * a
            case Op.POWER: return np.power(a, b)
            case Op.SQRT: return np.sqrt(a)
            case Op.EXP: return np.exp(a)
            case Op.LOG: return np.log(a)
            case Op.LOG10: return np.log10(a)
            case Op.SIN: return np.sin(a)
            case Op.COS: return np.cos(a)
            case Op.TAN: return np.tan(a)
            case Op.SINH: return np.sinh(a)
            case Op.COSH: return np.cosh(a)
            case Op.TANH: return np.tanh(a)
            case Op.ASIN: return np.arcsin(a)
            case Op.ACOS: return np.arccos(a)
            case Op.ATAN: return np.arctan(a)
            case Op.ASINH: return np.arcsinh(a)
            case Op.ACOSH: return np.arccosh(a)
            case Op.ATANH: return np.arctanh(a)
            case Op.ATAN2: return np.arctan2(a, b)
            case Op.ABS: return abs(a)
            case Op.MIN: return b if b < a or b != b else a
            case Op.MAX: return b if b > a or b != b else a
            case Op.WHEN: return b if b != b else a if b else 0.0
            case Op.UNLESS: return 0.0 if b else a
            case Op.HELD: return a
        return self.step(op, a, b)

    def step(self, op: int, a: float, b: float) -> float:
        """`and` and `or` look at their right operand only if they have to."""
        if (op == Op.AND and a == 0) or (op == Op.OR and abs(a) > 0):
            return float(a != 0)
        if a != a or b != b:
            return np.nan
        match op:
            case Op.AND | Op.OR: return float(b != 0)
            case Op.NOT: return float(a == 0)
            case Op.LT: return float(a < b)
            case Op.LE: return float(a <= b)
            case Op.EQ: return float(a == b)
            case Op.GE: return float(a >= b)
            case Op.GT: return float(a > b)
            case Op.NE: return float(a != b)
            case Op.FLOOR: return np.floor(a)
            case Op.CEIL: return np.ceil(a)
            case Op.REMAINDER: return np.fmod(a, b)
            case Op.QUOTIENT: return np.trunc(a / b)
            case Op.ROUND: return self.rounded(a, np.trunc(b))
            case Op.PRECISION:
                if a == 0 or b < 1:
                    return a
                return self.rounded(a, np.trunc(b) - 1 - np.floor(np.log10(abs(a))))
            case Op.TRUNC:
                nearest = self.rounded(a, np.trunc(b))
                if abs(nearest) <= abs(a):
                    return nearest
                lower = nearest - np.copysign(np.power(10.0, -np.trunc(b)), a)
                return self.rounded(lower, np.trunc(b))
        return np.nan

    def rounded(self, a: float, places: float) -> float:
        scale = np.power(10.0, abs(places))
        if places < 0:
            return np.rint(a / scale) * scale
        return np.rint(a * scale) / scale if abs(a * scale) < np.inf else a

    def differentiate(self) -> None:
        for k in range(len(self.moving) - 1, -1, -1):
            i = self.moving[k]
            op, above = int(self.op[i]), self.parent_edge[i]
            a, b = self.value[self.left[i]], self.value[self.right[i]]
            by_left, by_right = 1.0, 1.0
            if op == Op.MULTIPLY:
                by_left, by_right = b, a
            elif op != Op.ADD:
                if self.is_active[self.left[i]]:
                    by_left = self.left_partial(op, a, b, self.value[i])
                if self.is_active[self.right[i]]:
                    by_right = self.right_partial(op, a, b, self.value[i])
            slope = 1.0 if above < 0 else self.slope[above]
            closed = above >= 0 and self.is_closed[above]
            chooses = op in (Op.MIN, Op.MAX, Op.WHEN, Op.UNLESS)
            self.partial[2 * i], self.partial[2 * i + 1] = by_left, by_right
            self.slope[2 * i], self.slope[2 * i + 1] = slope * by_left, slope * by_right
            self.is_closed[2 * i] = closed or (chooses and by_left == 0)
            self.is_closed[2 * i + 1] = closed or (chooses and by_right == 0)
        for k in range(len(self.stations)):
            station = self.stations[k]
            for e in range(self.edge_start[station], self.edge_start[station + 1]):
                if not self.is_closed[self.edges[e]]:
                    self._scatter(self.targets[e], self.slope[self.edges[e]], len(self.scratch))
            for place in range(self.gradient_start[station], self.gradient_start[station + 1]):
                self.gradients[place] = self._take(self.gradient_variables[place])
        for row in range(len(self.rows)):
            self._scatter(self.roots[row], 1.0, len(self.scratch))
            for place in range(self.row_start[row], self.row_start[row + 1]):
                self.jacobian[place] = self.linear[place] + self._take(self.columns[place])

    def left_partial(self, op: int, a: float, b: float, v: float) -> float:
        match op:
            case Op.SUBTRACT | Op.REMAINDER: return 1.0
            case Op.DIVIDE: return 1 / b
            case Op.NEGATE: return -1.0
            case Op.SQUARE: return 2 * a
            case Op.POWER: return b * np.power(a, b - 1) if b else 0.0
            case Op.SQRT: return 0.5 / v
            case Op.EXP: return v
            case Op.LOG: return 1 / a
            case Op.LOG10: return 1 / (_LN_10 * a)
            case Op.SIN: return np.cos(a)
            case Op.COS: return -np.sin(a)
            case Op.TAN: return 1 + v * v
            case Op.SINH: return np.cosh(a)
            case Op.COSH: return np.sinh(a)
            case Op.TANH: return np.power(np.cosh(a), -2)
            case Op.ASIN: return 1 / np.sqrt((1 - a) * (1 + a))
            case Op.ACOS: return -1 / np.sqrt((1 - a) * (1 + a))
            case Op.ATAN: return 1 / (1 + a * a)
            case Op.ASINH: return 1 / np.hypot(1, a)
            case Op.ACOSH: return 1 / np.sqrt((a - 1) * (a + 1))
            case Op.ATANH: return 1 / ((1 - a) * (1 + a))
            case Op.ATAN2: return b / (a * a + b * b)
            case Op.ABS: return -1.0 if a < 0 else 1.0
            case Op.MIN | Op.MAX: return float(v == a)
            case Op.WHEN: return float(b != 0)
            case Op.UNLESS: return float(b == 0)
        return np.nan

    def right_partial(self, op: int, a: float, b: float, v: float) -> float:
        match op:
            case Op.SUBTRACT: return -1.0
            case Op.DIVIDE: return -v / b
            case Op.POWER: return v * np.log(a) if v else 0.0
            case Op.ATAN2: return -a / (a * a + b * b)
            case Op.REMAINDER: return -np.trunc(a / b)
            case Op.MIN | Op.MAX: return float(v != a)
        return 0.0

    def differentiate_twice(self) -> None:
        """It follows `differentiate`. What has no weight is left out, even if it is NaN."""
        for row in range(len(self.rows)):
            self.adjoint[self.roots[row]] += self.multipliers[row]
        for k in range(len(self.moving) - 1, -1, -1):
            i = self.moving[k]
            weight, self.adjoint[i] = self.adjoint[i], 0.0
            self.weights[3 * k], self.weights[3 * k + 1], self.weights[3 * k + 2] = 0, 0, 0
            if weight:
                self.adjoint[self.left[i]] += weight * self.partial[2 * i]
                self.adjoint[self.right[i]] += weight * self.partial[2 * i + 1]
                if self.op[i] == Op.MULTIPLY:
                    self.weights[3 * k + 1] = weight
                elif self.op[i] != Op.ADD:
                    self.weigh(3 * k, i, weight)
        for row in range(len(self.hessian_start) - 1):
            for share in range(self.share_start[row], self.share_start[row + 1]):
                weight = self.weights[self.share_weight[share]]
                if weight:
                    factor = weight * self.gradients[self.share_slope[share]]
                    self._scatter(self.share_station[share], factor, row)
            for place in range(self.hessian_start[row], self.hessian_start[row + 1]):
                self.hessian[place] = self._take(self.hessian_columns[place])

    def weigh(self, at: int, i: int, weight: float) -> None:
        a, b, v = self.value[self.left[i]], self.value[self.right[i]], self.value[i]
        p, q = self.partial[2 * i], self.partial[2 * i + 1]
        aa, ab, bb = 0.0, 0.0, 0.0
        match int(self.op[i]):
            case Op.DIVIDE: ab, bb = -1 / (b * b), -2 * q / b
            case Op.SQUARE: aa = 2.0
            case Op.SQRT: aa = -0.5 * p / a
            case Op.EXP | Op.SINH | Op.COSH: aa = v
            case Op.LOG | Op.LOG10: aa = -p / a
            case Op.SIN | Op.COS: aa = -v
            case Op.TAN: aa = 2 * v * p
            case Op.TANH: aa = -2 * v * p
            case Op.ASIN | Op.ACOS: aa = a * p * p * p
            case Op.ASINH | Op.ACOSH: aa = -a * p * p * p
            case Op.ATAN: aa = -2 * a * p * p
            case Op.ATANH: aa = 2 * a * p * p
            case Op.ATAN2:
                p, q = self.left_partial(Op.ATAN2, a, b, v), self.right_partial(Op.ATAN2, a, b, v)
                aa, ab, bb = 2 * p * q, q * q - p * p, -2 * p * q
            case Op.POWER:
                if b != 0 and b != 1:
                    aa = b * (b - 1) * np.power(a, b - 2)
                if self.is_active[self.right[i]] and (a != 0 or b <= 1):
                    ab, bb = np.power(a, b - 1) * (1 + b * np.log(a)), q * np.log(a) if q else 0.0
        self.weights[at], self.weights[at + 1] = weight * aa, weight * ab
        self.weights[at + 2] = weight * bb

    def _scatter(self, station: int, factor: float, last: int) -> None:
        """Add a multiple of a station's gradient to `scratch`, up to the last variable."""
        for place in range(self.gradient_start[station], self.gradient_start[station + 1]):
            variable = self.gradient_variables[place]
            if variable > last:
                break
            self.scratch[variable] += factor * self.gradients[place]

    def _take(self, variable: int) -> float:
        total, self.scratch[variable] = self.scratch[variable], 0.0
        return total
