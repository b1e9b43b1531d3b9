"""Arithmetic in x, as BPX files hold it. The text is parsed and walked, never run as code."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array

MAX_CHARACTERS = 20_000
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
FUNCTIONS = {
    name: getattr(np, name) for name in ("exp", "tanh", "cosh", "sinh", "log", "log10", "sqrt")
}


def parse_expression(text: str) -> Callable[[Array], Any]:
    """Raises ValueError for anything but numbers, x, + - * / ** and FUNCTIONS."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"it is over the limit of {MAX_CHARACTERS:,} characters")
    try:
        tree = ast.parse(" ".join(text.split()), mode="eval").body
        with np.errstate(all="ignore"):
            _value(tree, np.full(1, 0.5))
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError("it is not plain arithmetic, or is nested too deeply") from None
    return lambda x: _value(tree, x)


def _value(node: ast.expr, x: Array) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)  # so that 9**9**9 overflows at once
        case ast.Name(id="x"):
            return x
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)](_value(operand, x))
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return OPERATORS[type(op)](_value(left, x), _value(right, x))
        case ast.Call(ast.Name(id=name), [argument], []) if name in FUNCTIONS:
            return FUNCTIONS[name](_value(argument, x))
    raise ValueError(
        f"'{ast.unparse(node):.40}' is not allowed; use numbers, x, + - * / ** and "
        + ", ".join(FUNCTIONS)
    )
