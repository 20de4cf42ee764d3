"""A solve's result before it is a `Solution`."""

from collections.abc import Callable
from typing import NamedTuple

from felod_dolfinx.runtime.arrays import Array


class Values(NamedTuple):
    """A result that becomes a `Solution` on request, since that needs the whole present model.

    Attributes:
        values: Those at the local unknowns.
        steps: The iterations that it took.
        improve: Gives a column of better values, for an estimate. None if they are exact.
    """

    values: Array
    steps: int = 0
    improve: Callable[[], Array] | None = None
