"""A solution's field with the wells' singular parts, which its copies have too."""

from typing import Any, Self

import dolfinx
import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells.near_fields import WellState

#: The singular parts, and the `_spread` of the values that they belong to.
type _Carried = tuple[WellState, float]


class FunctionWithWells(dolfinx.fem.Function):
    """A Function that carries them. Neither its constructor nor `copy` is collective."""

    def __init__(self, function: dolfinx.fem.Function, carried: _Carried) -> None:
        super().__init__(function.function_space, function.x, function.name)
        self._carried = carried

    def copy(self) -> Self:
        """Return a copy that carries them too."""
        return type(self)(super().copy(), self._carried)


class ArrayWithWells(np.ndarray):
    """An array of cell values that carries them."""

    _carried: _Carried | None

    def __array_finalize__(self, source: Array | None) -> None:
        """Pass them on to copies and views."""
        self._carried = getattr(source, "_carried", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Let arithmetic give plain arrays and numbers."""
        return array[()] if return_scalar else array


def _spread(field: dolfinx.fem.Function | Array) -> float:
    """Return a number that tells whether this rank's values have changed by more than a shift."""
    values = field if isinstance(field, np.ndarray) else field.x.array
    values = values[np.isfinite(values)]
    return float(values.std()) if len(values) else 0.0


def carrying(field: dolfinx.fem.Function | Array, state: WellState) -> Any:
    """Return a field with the same values, which carries a state."""
    if not isinstance(field, np.ndarray):
        return FunctionWithWells(field, (state, _spread(field)))
    array = field.view(ArrayWithWells)
    array._carried = state, _spread(field)
    return array


def well_state_of(field: Any) -> WellState | None:
    """Return the state that a field carries, if this rank finds its values unchanged."""
    state, spread = getattr(field, "_carried", None) or (None, 0.0)
    return state if state and np.isclose(_spread(field), spread, rtol=1e-6, atol=0) else None
