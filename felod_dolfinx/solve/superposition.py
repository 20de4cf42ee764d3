"""Fine fields of well scenarios that a rank can build by itself, with no communication."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.solve.engine import Engine, Field, Load


class Superposition:
    """The field of the first scenario, and of each direction in which later ones' rates differ.

    The scenarios share the problem's source and boundary data. So they need at most one field more
    than there are wells, and each one's field is a combination of those.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._fields = engine, list[Field]()
        self._first = np.empty(0)
        self._directions = np.empty((len(engine.wells.well_of), 0))

    def field_of(self, rates: Array) -> Callable[[], Field]:
        """Return what builds the field of these rates. Collective, which the result is not."""
        if not self._fields:
            self._first = rates.copy()
            self._solve(rates, 1.0)
        change = rest = rates - self._first
        for _ in range(2):  # the second pass removes the round-off of the first
            rest = rest - self._directions @ (self._directions.T @ rest)
        is_new = np.linalg.norm(rest) > 1e-13 * np.linalg.norm(rates)
        if self._engine.system.comm.bcast(is_new):
            self._directions = np.column_stack([self._directions, rest / np.linalg.norm(rest)])
            self._solve(self._directions[:, -1], 0.0)
        terms = list(zip([1.0, *self._directions.T @ change], self._fields, strict=True))

        def combined(part: str) -> Any:
            return sum(weight * getattr(field, part)() for weight, field in terms)

        values, outflows = (
            functools.cache(functools.partial(combined, part)) for part in ("values", "outflows")
        )
        return functools.cache(lambda: Field(np.empty(0), values, outflows))

    def _solve(self, rates: Array, own: float) -> None:
        load = Load(rates[:, None], np.array([own]), np.array([own]))
        self._fields.append(self._engine.solve(load).settled())
