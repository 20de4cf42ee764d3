"""The ban on crossflow: a connection of such a well is closed while it would flow backwards."""

from collections.abc import Mapping

import numpy as np

from felod_dolfinx.io.deck.connections import Cell
from felod_dolfinx.io.deck.schedule import ReportStep
from felod_dolfinx.io.deck.wells import WellNow
from felod_dolfinx.runtime.arrays import Array

#: The connections that are closed, by well.
type Closed = Mapping[str, frozenset[Cell]]
#: A connection changes once its flow, or what it would take, is this share of all in the well.
_NOTICED = 1e-3
#: A drawdown below this share of the potentials' range may be a run's error.
_UNCLEAR = 1e-4


def with_closed(step: ReportStep, closed: Closed) -> ReportStep:
    """Return a step without some connections. A well that would have none left keeps all."""
    wells = dict(step.wells)
    for name, cells in closed.items():
        if factors := {c: f for c, f in wells[name].factors.items() if c not in cells}:
            wells[name] = wells[name]._replace(factors=factors)
    return step._replace(wells=wells)


def backward(
    well: WellNow, closed: frozenset[Cell], sense: float, bore: float, u: Array, spread: float
) -> frozenset[Cell]:
    """Return the connections that are to be closed, given the potentials and their range."""
    cells, factors = list(well.factors), np.array(list(well.factors.values()))
    is_closed = np.array([cell in closed for cell in cells])
    is_closed &= not is_closed.all()
    flows = sense * factors * (bore - u[tuple(np.transpose(cells))])
    least = (
        _NOTICED * np.abs(flows[~is_closed]).sum()
        + (_UNCLEAR * spread + 1e-12 * abs(bore)) * factors
    )
    is_backward = np.where(is_closed, flows < least, flows < -least)
    return frozenset(cell for cell, backwards in zip(cells, is_backward, strict=True) if backwards)
