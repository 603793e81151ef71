"""The numbers and letters of the format."""

from enum import IntEnum

import numpy as np


class Op(IntEnum):
    """The format's operators, by their numbers. Those from 100 on are the reader's own."""

    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    REMAINDER = 4
    POWER = 5
    EXCESS = 6
    MIN = 11
    MAX = 12
    FLOOR = 13
    CEIL = 14
    ABS = 15
    NEGATE = 16
    OR = 20
    AND = 21
    LT = 22
    LE = 23
    EQ = 24
    GE = 28
    GT = 29
    NE = 30
    NOT = 34
    IF = 35
    TANH = 37
    TAN = 38
    SQRT = 39
    SINH = 40
    SIN = 41
    LOG10 = 42
    LOG = 43
    EXP = 44
    COSH = 45
    COS = 46
    ATANH = 47
    ATAN2 = 48
    ATAN = 49
    ASINH = 50
    ASIN = 51
    ACOSH = 52
    ACOS = 53
    SUM = 54
    QUOTIENT = 55
    PRECISION = 56
    ROUND = 57
    TRUNC = 58
    COUNT = 59
    NUMBEROF = 60
    SYMBOLIC_NUMBEROF = 61
    ATLEAST = 62
    ATMOST = 63
    PIECEWISE = 64
    SYMBOLIC_IF = 65
    EXACTLY = 66
    NOT_ATLEAST = 67
    NOT_ATMOST = 68
    NOT_EXACTLY = 69
    FORALL = 70
    EXISTS = 71
    IMPLIES = 72
    IFF = 73
    ALLDIFF = 74
    NOT_ALLDIFF = 75
    CONSTANT_POWER = 76
    SQUARE = 77
    CONSTANT_BASE = 78

    NUMBER = 100
    VARIABLE = 101
    TEXT = 102
    CALL = 103
    WHEN = 104
    """The left operand if the right one is true, and otherwise 0."""
    UNLESS = 105
    HELD = 106
    """The operand's value, without its derivatives."""


class Letter(IntEnum):
    """What begins a segment. The same codes mark the entries that it holds."""

    ROW = ord("C")
    LOGICAL_ROW = ord("L")
    OBJECTIVE = ord("O")
    DEFINITION = ord("V")
    FUNCTION = ord("F")
    SUFFIX = ord("S")
    JACOBIAN = ord("J")
    GRADIENT = ord("G")
    START = ord("x")
    DUALS = ord("d")
    BOUNDS = ord("b")
    LIMITS = ord("r")
    COLUMN_ENDS = ord("k")
    COLUMN_SIZES = ord("K")


class Side(IntEnum):
    """The digit that begins a line of bounds or limits."""

    BOTH = ord("0")
    UPPER = ord("1")
    LOWER = ord("2")
    NONE = ord("3")
    EQUAL = ord("4")
    COMPLEMENTS = ord("5")


UNKNOWN, LISTED = -1, -2

UNARY_CURVES = (
    *(Op.TANH, Op.TAN, Op.SQRT, Op.SINH, Op.SIN, Op.LOG10, Op.LOG, Op.EXP, Op.COSH, Op.COS),
    *(Op.ATANH, Op.ATAN, Op.ASINH, Op.ASIN, Op.ACOSH, Op.ACOS, Op.SQUARE),
)
STEPS = (
    *(Op.FLOOR, Op.CEIL, Op.QUOTIENT, Op.PRECISION, Op.ROUND, Op.TRUNC, Op.HELD),
    *(Op.OR, Op.AND, Op.LT, Op.LE, Op.EQ, Op.GE, Op.GT, Op.NE, Op.NOT),
)
"""Their derivatives are zero wherever they exist."""
NOT_EVALUATED = (Op.SYMBOLIC_NUMBEROF, Op.SYMBOLIC_IF, Op.ALLDIFF, Op.NOT_ALLDIFF)


def marks(*operators: Op) -> np.ndarray:
    """A table by operator, with 1 for these."""
    table = np.zeros(max(Op) + 1, np.int32)
    table[list(operators)] = 1
    return table


def arities() -> np.ndarray:
    """A table of how many operands follow each operator in a file."""
    table = np.full(Op.NUMBER, UNKNOWN, np.int32)
    table[[op for op in Op if op < Op.NUMBER]] = 2
    table[[*UNARY_CURVES, Op.FLOOR, Op.CEIL, Op.ABS, Op.NEGATE, Op.NOT]] = 1
    table[[Op.IF, Op.SYMBOLIC_IF, Op.IMPLIES]] = 3
    table[[Op.MIN, Op.MAX, Op.SUM, Op.COUNT, Op.NUMBEROF, Op.SYMBOLIC_NUMBEROF]] = LISTED
    table[[Op.PIECEWISE, Op.FORALL, Op.EXISTS, Op.ALLDIFF, Op.NOT_ALLDIFF]] = LISTED
    return table
