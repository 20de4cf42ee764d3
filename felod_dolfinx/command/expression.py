"""Arithmetic in x, y, z and t from a case file. The text is parsed, and never run as code."""

import ast
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 100

#: A function of x, y, z and t.
Expression = Callable[[Any], Any]

_UNARY = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log2", "log10"]
_UNARY += ["sqrt", "abs", "floor", "ceil", "sign"]
_INVERSES = {f"{p}{name}": f"arc{name}" for p in ("a", "arc") for name in ("sin", "cos", "tan")}
_FUNCTIONS: dict[str, tuple[Any, int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY},
    **{name: (getattr(np, target), 1) for name, target in _INVERSES.items()},
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
_CONSTANTS = {"pi": np.pi, "e": np.e}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


def _applied(function: Any, *operands: Expression) -> Expression:
    return lambda x: np.asarray(function(*(operand(x) for operand in operands)), dtype=np.float64)


def _folded(function: Any, operands: list[Expression]) -> Expression:
    return _applied(lambda *values: functools.reduce(function, values), *operands)


def _build(node: ast.expr, key: str, depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise InputError(f"{key} is nested deeper than the limit of {MAX_DEPTH}. Simplify it.")
    build = functools.partial(_build, key=key, depth=depth + 1)
    match node:
        case ast.Constant(int() | float() as value) if (
            not isinstance(value, bool) and abs(value) < 1e308
        ):
            return lambda _: np.float64(value)
        case ast.Name(name) if name in ("x", "y", "z", "t"):
            return lambda x: x["xyzt".index(name)]
        case ast.Name(name) if name in _CONSTANTS:
            return lambda _: _CONSTANTS[name]
        case ast.Name(name):
            raise InputError(
                f"{key}: '{name}' is not known. {suggestion(name, ['x', 'y', 'z', *_CONSTANTS])}"
            )
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _applied(_OPERATORS[type(operator)], build(operand))
        case ast.BinOp(left, binary, right) if type(binary) in _OPERATORS:
            return _applied(_OPERATORS[type(binary)], build(left), build(right))
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"{key}: write a power as **, not as ^.")
        case ast.BoolOp(logical, values):
            return _folded(_OPERATORS[type(logical)], [build(value) for value in values])
        case ast.Compare(left, tests, rights) if len(tests) <= 2 and all(
            type(t) in _OPERATORS for t in tests
        ):
            return _comparison(
                [_OPERATORS[type(test)] for test in tests], [build(v) for v in (left, *rights)]
            )
        case ast.Call(ast.Name(name), arguments, []):
            if name not in _FUNCTIONS:
                raise InputError(
                    f"{key}: the function '{name}' is not known. {suggestion(name, _FUNCTIONS)}"
                )
            if len(arguments) != _FUNCTIONS[name][1]:
                raise InputError(
                    f"{key}: {name} takes {_FUNCTIONS[name][1]} arguments, not {len(arguments)}."
                )
            return _applied(_FUNCTIONS[name][0], *map(build, arguments))
    raise InputError(
        f"{key}: this is not arithmetic (at character {node.col_offset + 1}). "
        "Use numbers, x, y, z, pi, + - * / **, < and >, and functions such as sin."
    )


def _comparison(tests: list[Any], operands: list[Expression]) -> Expression:
    def holds(*values: Array) -> Any:
        return functools.reduce(
            np.logical_and, map(lambda t, a, b: t(a, b), tests, values, values[1:])
        )

    return _applied(holds, *operands)


@dataclass(frozen=True)
class Formula:
    """A parsed expression, which `has_time` if t appears in it. `time` is the default t."""

    function: Expression
    has_time: bool
    time: float | None

    def __call__(self, x: Array, time: float | None = None) -> Array:
        """Evaluate it at points with shape (3, n)."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(
                self.function([*x, self.time if time is None else time]), x.shape[1:]
            )


def parse_expression(text: str, key: str, *, time: float | None = None) -> Formula:
    """Parse a text, which may have t only if a `time` is given. `key` names it in errors."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{key} is longer than the limit of {MAX_LENGTH} characters. Use a data file."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.split()), mode="eval")
    except (RecursionError, MemoryError):
        raise InputError(
            f"{key} is nested deeper than the limit of {MAX_DEPTH}. Simplify it."
        ) from None
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", str(error))
        limit = f" (the limit is {MAX_DEPTH} deep)" if "nested" in cause else ""
        raise InputError(f"{key} is not a valid expression: {cause}{limit}. Correct it.") from None
    function = _build(tree.body, key, 0)
    has_time = any(isinstance(node, ast.Name) and node.id == "t" for node in ast.walk(tree))
    if has_time and time is None:
        raise InputError(f"{key}: t is for the source and the boundary data of a run with [time].")
    return Formula(function, has_time, time)
