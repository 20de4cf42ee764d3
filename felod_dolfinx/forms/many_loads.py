"""Many loads on a user's form, in blocks."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from felod_dolfinx.forms.basis import as_solution
from felod_dolfinx.forms.kept import Prepared
from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.error_bound import round_off_warning
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.form.model import FormModel, UserForm
from felod_dolfinx.runtime.arrays import Array, scrambled
from felod_dolfinx.runtime.exceptions import InputError, require_choice, warn
from felod_dolfinx.runtime.parallel import on_all_ranks
from felod_dolfinx.solve.scenarios import WellLayer
from felod_dolfinx.solve.solution import Solution


def loads_of(form: UserForm, scenarios: Sequence[Mapping[str, Any]]) -> list[Any]:
    """Return each scenario's load, which is L if it gives none. Collective."""
    statement, loads = form.statement, []
    with on_all_ranks(statement.comm):
        for scenario in scenarios:
            if not isinstance(scenario, Mapping):
                raise InputError('A scenario must be a dict, as {"load": L}.')
            if "source" in scenario:
                raise FormModel.unsupported("source apart from L", 'Give a form as {"load": L}.')
            for key in scenario:
                require_choice("A scenario's key", key, ("load",))
            loads.append(scenario.get("load", statement.L))
    return loads


def _blocks(model: FormModel, loads: list[Any], sign: float) -> Iterator[list[Data]]:
    """Give each load with the problem's Dirichlet values."""
    boundary = model.problem.data(sign).boundary
    boundary, factors = dataclasses.replace(boundary, load=0 * boundary.load), sign * ~model.fixed
    for block in itertools.batched(loads, BLOCK):
        parts = (factors * model.load_part(load) for load in block)
        yield [Data.of(model.comm, part, boundary) for part in parts]


def by_layer(layer: WellLayer, loads: list[Any]) -> list[Solution]:
    """Solve on wide patches, or on the fine space. Collective."""
    model = layer.solver.model
    assert isinstance(model, FormModel)
    blocks = (list(map(layer.scenario, block)) for block in _blocks(model, loads, model.sign))
    return [solution for block in blocks for solution in layer.solve(block)]


def by_cycle(form: UserForm, kept: Prepared, loads: list[Any], tolerance: float) -> list[Solution]:
    """Take each block through the cycle and the check together. Collective.

    Raises:
        Stalled: If the iteration cannot vouch for one of them.
    """
    model, system, solutions = FormModel(form), kept.operator, []
    dofs = model.dofs
    for block in _blocks(model, loads, np.sign(system.scale)):
        data = list(map(model.solvable, block))
        right = np.array([each.load[:, 0] for each in data]).T
        right = dofs.summed_in_place(np.divide(right, abs(system.scale), order="C"))
        start = data[0].boundary.values[: dofs.owned, None].repeat(len(data), axis=1)
        if kept.grains:
            kept.grains.require_balanced(right)
        results = kept.cg.solve_all(right, start, tolerance)
        if kept.method == "voxels":  # one mixture confirms them all
            shares = scrambled(np.arange(len(data)) + 1) / [
                each.sizes[1] or 1.0 for each in results
            ]
            mixture = np.hstack([each.values for each in results]) @ shares[:, None]
            kept.confirm(mixture, system.apply(mixture))
        for each, found in zip(data, results, strict=True):
            if message := round_off_warning(found.error, tolerance):
                warn(message)

            def improve(load: Array = each.load, values: Array = found.values) -> Array:
                return dofs.with_ghosts(
                    kept.cg.improved(dofs.summed(load) / abs(system.scale), values)
                )

            values = dofs.with_ghosts(found.values)[:, 0]
            solutions.append(as_solution(model, each, values, found.error, found.steps, improve))
    return solutions
