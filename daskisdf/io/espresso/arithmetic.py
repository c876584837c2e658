"""The arithmetic that pw.x allows in positions, such as 1/3 or 1/2*3^(-1/2)."""

import math
import operator
import re
from collections import deque

from daskisdf.io.text import parse_number

_MAX_LENGTH = 80
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|.", re.I)
# How tightly each operator binds, and what it does.
_OPERATORS = {
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "^": (3, math.pow),
}


def calculate(word: str) -> float | None:
    """The finite value of `word`, or None."""
    if (value := parse_number(word)) is not None or len(word) > _MAX_LENGTH:
        return value
    tokens = deque(_TOKEN.findall(word))
    try:
        value = _expression(tokens, 1)
    except (ValueError, IndexError, ArithmeticError):
        return None
    return value if math.isfinite(value) and not tokens else None


def _expression(tokens: deque[str], least: int) -> float:
    value = _operand(tokens)
    while tokens and tokens[0] in _OPERATORS and _OPERATORS[tokens[0]][0] >= least:
        binding, apply = _OPERATORS[tokens.popleft()]
        value = apply(value, _expression(tokens, binding + 1))
    return value


def _operand(tokens: deque[str]) -> float:
    token = tokens.popleft()
    if token in ("+", "-"):
        return float(f"{token}1") * _expression(tokens, _OPERATORS["^"][0])
    value = _expression(tokens, 1) if token == "(" else parse_number(token)
    if value is None or (token == "(" and tokens.popleft() != ")"):
        raise ValueError(token)
    return value
