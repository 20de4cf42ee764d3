"""The state from which time steps start: the values, and the wells' singular parts."""

from collections.abc import Callable

import numpy as np

from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import require_choice, warn
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.scenarios import WellLayer
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.stepping.forcing import DataSample, Piece
from felod_dolfinx.stepping.reduced import Moment
from felod_dolfinx.stepping.schedule import Schedule
from felod_dolfinx.stepping.spans import Setting
from felod_dolfinx.wells.carried import well_state_of
from felod_dolfinx.wells.coupling import Flow
from felod_dolfinx.wells.near_fields import WellState

#: A steady start has this share of the tolerance, as the change from it may be small.
_OF_START = 0.01


def _implied_rates(model: FineModel, values: Array, schedule: Schedule) -> Array:
    """Return the rates whose cones a field shows: what A u - ℓ leaves at each well."""
    wells, rates = model.wells, np.zeros(len(model.wells.well_of))
    residual = (model.sealed.stiffness @ values - schedule.own.load)[:, 0] * ~model.fixed
    for well in range(len(wells.listed)):
        own = wells.well_of == well
        shares = wells.scales[own] ** 2 if own.sum() > 1 else np.ones(1)
        rates[own] = shares / shares.sum() * total(model.comm, residual[model.at_well(well)].sum())
    return rates


def initial_state(
    model: FineModel,
    steady: Callable[[], WellLayer],
    schedule: Schedule,
    initial: FieldLike | Solution | str,
) -> tuple[Array, WellState, float]:
    """Turn an `initial` of `solve_transient` into values, the rest, and an error. Collective."""
    error = 0.0
    if isinstance(initial, str):
        require_choice("initial", initial, ("steady",))
        layer = steady()
        initial = layer.solve([layer.balanced(*schedule.before_start())], _OF_START)[0]
        error = initial.error or 0.0
    if not isinstance(initial, Solution):
        values, state = model.initial_values(initial), well_state_of(initial)
    elif initial.model.dofs is model.dofs and initial.is_conforming:
        values, state = initial.values, initial.well_state
    else:
        values, state = model.initial_values(initial := initial.u), well_state_of(initial)

    names, size = model.wells.segment_names, model.dofs.global_size
    if total(model.comm, state is None):  # on some rank, a user has changed the values
        state = None
    if state is not None and state.rates.any() and state.unknowns != size:
        warn(
            "The initial state is from another fine mesh, so its cones around the wells do not "
            "fit this one. The first steps are off there. Solve for it on this mesh."
        )
    if state is None or state.segments != names:
        has_cones = names and isinstance(initial, model.field_types)
        rates = (
            _implied_rates(model, values[:, None], schedule) if has_cones else np.zeros(len(names))
        )
        state = WellState(names, rates, size)
    return model.with_bores(values, state.rates)[:, None], state, error


def first_moment(
    model: FineModel, setting: Setting, values: Array, state: WellState, error: float
) -> Moment:
    """Return the moment before the first step, with its pressures and probes. Collective."""
    memory, none, start = (
        setting.near_fields.memory_of(state),
        np.empty(0),
        setting.schedule.starts[0],
    )
    samples = total(model.comm, setting.sampled.T @ values)[:, 0]
    samples += setting.observer.remembered(memory, 0.0)
    flow = Flow(state.rates, samples[model.wells.offsets[:-1]], none, setting.schedule.controls(0))
    piece = Piece(-1, start, start, None, DataSample((start, start), none, none, none))
    probes = samples[len(state.rates) :]
    return Moment(piece, none, none, flow, state.rates, probes, memory, error=error)
