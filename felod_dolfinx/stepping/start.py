"""The state from which time steps start: the values, and the wells' singular parts."""

import numpy as np

from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import require_choice, warn
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.scenarios import WellLayer
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment
from felod_dolfinx.stepping.schedule import Schedule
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
    solver: Solver, layer: WellLayer, schedule: Schedule, initial: FieldLike | Solution | str
) -> tuple[Array, WellState, float]:
    """Turn an `initial` of `solve_transient` into values, the rest, and an error. Collective."""
    model, error = solver.model, 0.0
    if isinstance(initial, str):
        require_choice("initial", initial, ("steady",))
        layer = layer if layer.solver is solver else WellLayer(solver)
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


def first_moment(stepper: GalerkinStepper, values: Array, state: WellState, error: float) -> Moment:
    """Return the moment before the first step, with its pressures and probes. Collective."""
    wells, memory = stepper.wells, stepper.near_fields.memory_of(state)
    samples = total(stepper.model.comm, stepper.sampled.T @ values)[:, 0]
    samples += stepper.observer.remembered(memory, 0.0)
    pressures = samples[wells.offsets[:-1]]
    flow = Flow(state.rates, pressures, np.empty(0), stepper.schedule.controls(0))
    return Moment(-1, lambda: values, flow, samples[len(state.rates) :], memory, 0, (0.0, error))
