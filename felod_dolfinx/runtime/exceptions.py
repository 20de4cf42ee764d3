"""The errors and the warning of the package, and checks of plain arguments."""

import contextlib
import difflib
import functools
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np


class FelodError(Exception):
    """Base of the package's errors. Collective calls raise them on every rank."""


class InputError(FelodError, ValueError):
    """An argument or a file cannot be used. The message gives the cause and the remedy."""


class IndefiniteError(InputError):
    """A factorisation has met a pivot that is not positive."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The form is not positive definite. Check the signs of its terms and coefficients, "
            "that a penalty is large enough, and that any null space is given."
        )


class SingularError(InputError):
    """A form has functions with no energy that were not given."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The form is singular: it has functions with no energy, such as constants or rigid "
            "motions. Fix them by a Dirichlet condition, or give them all as `nullspace`."
        )


class SolverError(FelodError, RuntimeError):
    """A linear, nonlinear or eigenvalue solver did not converge.

    Attributes:
        history: The norm of the residual at each of Newton's steps, if that has failed.
    """

    history: tuple[float, ...] = ()


class FelodWarning(UserWarning):
    """The result was computed, but may be less accurate than expected."""


def warn(message: str) -> None:
    """Issue a `FelodWarning` that points at the caller outside this package."""
    between = (
        str(Path(__file__).parents[1]),
        *(str(m.__file__)[:-3] for m in (contextlib, functools)),
    )
    warnings.warn(message, FelodWarning, skip_file_prefixes=between, stacklevel=2)


def place(point: Iterable[float], digits: int = 6) -> str:
    """Return a point as a message shows it."""
    return f"({', '.join(f'{value:.{digits}g}' for value in point)})"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest known word, or else all of them."""
    words = list(known)
    nearest = difflib.get_close_matches(word, words, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(words)}." if words else "There are none."


def require_choice(name: str, value: object, known: Iterable[str]) -> str:
    """Return `value` if it is one of the known words."""
    words = list(known)
    if not isinstance(value, str) or value not in words:
        raise InputError(f"{name}: {value!r} is not known. {suggestion(str(value), words)}")
    return value


def require_whole(name: str, value: object, least: int, most: int = 2**31 - 1) -> int:
    """Return `value` if it is a whole number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} is {value}, above the limit of {most}.")
    return int(value)


def require_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a float if it is a finite number."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not abs(value) < 1e300:
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if positive and value <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def require_numbers(name: str, values: Any) -> Any:
    """Return a list of one or more finite numbers as an array of floats."""
    with contextlib.suppress(ValueError, TypeError):
        array = np.asarray(values)
        if (
            array.ndim == 1
            and array.size
            and array.dtype.kind in "iuf"
            and np.isfinite(array).all()
        ):
            return array.astype(float)
    raise InputError(f"{name} must be a list of finite real numbers, with one at least.")


def require_flag(name: str, value: object) -> None:
    """Refuse what is not a bool."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")


def require_tolerance(value: float | None) -> float | None:
    """Return `value` if it is None or a relative error that can be reached."""
    if value is not None and not 1e-12 <= require_number("tolerance", value) < 1:
        raise InputError(f"tolerance must be from 1e-12 to below 1, not {value}.")
    return value


def require_point(name: str, value: Any, lengths: tuple[int, ...] = (2, 3)) -> tuple[float, ...]:
    """Return `value` as a tuple of floats if it has one of the lengths."""
    if isinstance(value, str | dict) or not hasattr(value, "__len__") or len(value) not in lengths:
        count = " or ".join(map(str, lengths))
        raise InputError(f"{name} must be a list of {count} numbers, not {value!r}.")
    return tuple(require_number(name, entry) for entry in value)


def warn_of_no_effect(reason: str, **is_given: object) -> None:
    """Name the arguments that were given, although they have no effect for this reason."""
    if names := [name for name, given in is_given.items() if given]:
        warn(
            f"{' and '.join(names)} {'has' if len(names) == 1 else 'have'} no effect, as {reason}."
        )
