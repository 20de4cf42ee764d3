"""The functions that get a corrector: the coarse ones, and those that carry a problem's data."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Decomposition, Element
from felod_dolfinx.runtime.arrays import Array, Sparse, dense_rows


@dataclass(frozen=True)
class DataFunctions:
    """Pairs of a lift g and a load ℓ, for boundary data, sources and wells.

    They are numbered after the coarse functions, and live on the decomposition's unknowns.

    Attributes:
        lifts: Each g as a sparse column of values.
        loads: Each ℓ as a sparse column, summed over the ranks.
    """

    lifts: Sparse
    loads: Sparse

    @classmethod
    def of(
        cls,
        parts: Decomposition,
        columns: list[tuple[Array | Sparse | None, Array | Sparse | None]],
    ) -> "DataFunctions":
        """Join blocks of the model's columns (lifts, loads), None for zero. Collective."""
        dofs = parts.dofs
        lifts, loads = ([scipy.sparse.csc_array((dofs.size, 0))] for _ in range(2))
        for lift, load in columns:
            width = next(block.shape[1] for block in (lift, load) if block is not None)
            zero = scipy.sparse.csc_array((dofs.size, width))
            lifts.append(
                zero
                if lift is None
                else parts.sparse_in(scipy.sparse.csc_array(lift), parts.values_in)
            )
            if load is None:
                loads.append(zero)
                continue
            for column in range(load.shape[1]):
                part = load[:, [column]]
                dense = parts.loads_in(part if isinstance(part, np.ndarray) else part.toarray())
                loads.append(scipy.sparse.csc_array(dofs.with_ghosts(dofs.summed(dense))))
        return cls(*(scipy.sparse.hstack(each, format="csc").tocsr() for each in (lifts, loads)))

    @property
    def count(self) -> int:
        """The number of pairs."""
        return int(self.lifts.shape[1])

    @property
    def support(self) -> Array:
        """The mask of the local unknowns at which any is not zero."""
        return np.diff(self.lifts.indptr) + np.diff(self.loads.indptr) > 0

    def minus(self, other: "DataFunctions") -> "DataFunctions":
        """Return the differences from as many other pairs."""
        return DataFunctions(self.lifts - other.lifts, self.loads - other.loads)


@dataclass(frozen=True)
class CellFunctions:
    """The functions that are not zero on one element.

    Attributes:
        element: The element.
        numbers: Their numbers.
        values: Their values at its nodes, one column each.
        loads: The cell's share of their loads, or None if it has none.
    """

    element: Element
    numbers: Array
    values: Array
    loads: Array | None


class Functions:
    """Gives the `CellFunctions` of the owned cells of Ω₂.

    Args:
        decomposition: Has the coarse functions.
        data: The further ones.
        coarse: False to leave out the coarse ones.
    """

    def __init__(
        self, decomposition: Decomposition, data: DataFunctions, *, coarse: bool = True
    ) -> None:
        self._decomposition = decomposition
        self._data = data
        self._coarse = coarse
        self._has_data = decomposition.holding(data.support)

    def of(self, position: int) -> CellFunctions:
        """Return the functions of the cell at a position."""
        parts = self._decomposition
        element, kept = parts.element(position), slice(None if self._coarse else 0)
        nodes, numbers, values = element.nodes, element.functions[kept], element.values[:, kept]
        if not self._has_data[position]:
            return CellFunctions(element, numbers, values, None)
        loads = dense_rows(self._data.loads, nodes) * parts.load_shares(position, nodes)[:, None]
        lifts = dense_rows(self._data.lifts, nodes)
        extra = np.flatnonzero(lifts.any(axis=0) | loads.any(axis=0))
        return CellFunctions(
            element,
            np.concatenate([numbers, parts.function_count + extra]),
            np.hstack([values, lifts[:, extra]]),
            np.hstack([np.zeros(values.shape), loads[:, extra]]),
        )
