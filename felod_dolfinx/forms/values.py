"""A solve's result before it is a `Solution`."""

from collections.abc import Callable
from typing import NamedTuple

from felod_dolfinx.linalg.error_bound import Bounded, BoundedCG
from felod_dolfinx.runtime.arrays import Array


class Values(NamedTuple):
    """A result that becomes a `Solution` on request, since that needs the whole present model.

    Attributes:
        values: Those at the local unknowns.
        error: As for `Solution`.
        steps: The iterations that it took.
        improve: Gives a column of better values, for an estimate. None if they are exact.
    """

    values: Array
    error: float | None
    steps: int = 0
    improve: Callable[[], Array] | None = None

    @classmethod
    def of(
        cls,
        cg: BoundedCG,
        load: Array,
        found: Bounded,
        local: Callable[[Array], Array] = lambda u: u,
    ) -> "Values":
        """Return a checked result, given what turns the check's vectors into local ones."""

        def improve() -> Array:
            return local(cg.improved(load, found.values))

        return cls(local(found.values)[:, 0], found.error, found.steps, improve)
