"""The solver of a finite volume problem."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from felod_dolfinx.lod.iteration import SteadyLevels, require_tolerance
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice, require_whole
from felod_dolfinx.runtime.options import Options, petsc_options_of
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.controls import Controls
from felod_dolfinx.solvers.coupling import Coupling, Flow, Plumbing
from felod_dolfinx.solvers.solution import well_results
from felod_dolfinx.stepping.schedule import Data
from felod_dolfinx.volumes.engines import FineVolumes, MultiscaleVolumes
from felod_dolfinx.volumes.model import VolumeModel
from felod_dolfinx.volumes.problem import VolumeProblem, sampled
from felod_dolfinx.volumes.solution import VolumeSolution

#: Up to so many nodes in 2D and in 3D, the fine solver factorises. Beyond, it uses multigrid.
FACTORISED = {2: 500_000, 3: 50_000}


def _default_coarse(shape: tuple[int, ...]) -> list[int]:
    """Return about as many coarse cells as each has cells, but at most 32² or 5³ in each."""
    dim = sum(count > 1 for count in shape) or 1
    ratio = np.clip(math.prod(shape) ** (0.5 / dim), 3, 5 if dim == 3 else 32)
    return [max(1, round(count / ratio)) for count in shape]


class VolumeSolver:
    """Solves a `VolumeProblem`. The constructor is the offline stage.

    Args:
        problem: The problem.
        solver: "multiscale" for FE-LOD, or "fine". "auto" is the first if any of the next four
            arguments is given, and else the second.
        coarse: The coarse cells along each axis. Default: chosen from the grid's size.
        fine_region: Ω₁, as a marker function of the cells' midpoints, or "wells".
        layers: The rings of coarse cells around each cluster. Default: 3 in 2D, and 2 in 3D.
        tolerance: Iterate until the relative energy error against the fine solution is below this.
        petsc_options: KSP options, as for `FELOD`. The fine solver is the ``reference_`` one.
        petsc_options_prefix: As for `FELOD`.

    Attributes:
        settings: The settings in force, as a dict.
        dofs: The numbers of "fine" and "coarse" unknowns.

    Note:
        The constructor and all methods are collective.
    """

    def __init__(
        self,
        problem: VolumeProblem,
        *,
        solver: str = "auto",
        coarse: Any = None,
        fine_region: Any = None,
        layers: int | None = None,
        tolerance: float | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        if not isinstance(problem, VolumeProblem):
            raise InputError(f"A VolumeProblem is needed, not {type(problem).__name__}.")
        chosen = any(each is not None for each in (coarse, fine_region, layers, tolerance))
        if require_choice("solver", solver, ("auto", "multiscale", "fine")) == "fine" and chosen:
            raise InputError("The fine solver takes no coarse, fine_region, layers or tolerance.")
        if tolerance is not None:
            require_tolerance(tolerance)
        self.problem, self.tolerance, network = problem, tolerance, problem.network
        self.levels: SteadyLevels | None = None
        self.engine: MultiscaleVolumes | FineVolumes
        given = petsc_options_of(problem.comm, petsc_options, petsc_options_prefix)
        with one_blas_thread(), given as options:
            if chosen or solver == "multiscale":
                usual = 5 - problem.dim - (tolerance is not None)
                layers = usual if layers is None else require_whole("layers", layers, 1)
                coarse = _default_coarse(network.shape) if coarse is None else coarse
                model = VolumeModel(network, problem.comm, coarse, self._nodes_in(fine_region))
                self.engine = MultiscaleVolumes(model, layers, options)
                self.levels = SteadyLevels(self.engine, layers=None if tolerance else 1)
                self.settings = {"solver": "multiscale", "coarse": coarse, "layers": layers}
            else:
                model = VolumeModel(network, problem.comm, None, self._nodes_in(None))
                large = network.size > FACTORISED[problem.dim]
                self.engine = FineVolumes(model, options.of("reference"), multigrid=large)
                self.settings = {"solver": "fine"}
            self.model, self.settings["tolerance"] = model, tolerance
            self.dofs = {
                "fine": int((network.fixed_shares == 0).sum()),
                "coarse": model.decomposition.function_count if self.levels else 0,
            }
            # The field of a unit rate at each well. Any controls then need a small dense solve.
            loads = model.wells.loads.toarray()
            self._responses = self._solved(loads, np.zeros(loads.shape))
        self._plumbing = Plumbing(model.wells, model.null_space)  # type: ignore[arg-type]
        self._coupling = Coupling(
            model.wells, self._plumbing, self._samples(self._responses), model.wells.resistances
        )

    def _nodes_in(self, region: Any) -> Array:
        network, chosen = self.problem.network, np.zeros(self.problem.network.size, dtype=bool)
        if isinstance(region, str) and require_choice("fine_region", region, ("wells",)):
            chosen[network.pairs[network.pairs[:, 1] >= len(network.cells), 0]] = True
        elif region is not None:
            chosen = sampled(region, network.x, self.problem.bounds, "marker of fine_region") > 0
        return chosen

    def _solved(self, load: Array, start: Array) -> Array:
        """Return u = p + B c, and iterate from there if there is a tolerance."""
        if load.shape[1] == 0:
            return start
        values = start + self.engine.correction(load - self.model.stiffness @ start)
        if self.levels is None or self.tolerance is None:
            return values
        # The wells' fields may nearly cancel, as in a closed reservoir, so each is made closer.
        closer = self.tolerance / (100 if self.problem.wells else 1)
        return self.levels.converged(load, values, max(closer, min(self.tolerance, 1e-10))).values

    def _samples(self, values: Array) -> Array:
        """Return the bore pressures, and then the floating parts' means."""
        model = self.model
        rows = [model.wells.loads.T @ values, model.null_space.means.T @ values]
        return total(model.comm, np.vstack(rows))

    @functools.cached_property
    def _at_rest(self) -> Array:
        """The solution with no well flowing."""
        data = self.model.data
        return self._solved(data.load, self.engine.particular(data.source, data.boundary))

    def solve(
        self, *, source: Any = None, rates: Any = None, pressures: Any = None
    ) -> VolumeSolution:
        """Solve the problem, or the same with another source or other controls, as `FELOD` does."""
        model, network, data = self.model, self.problem.network, self.model.data
        controls = Controls.of(self.problem.wells, rates, pressures)
        with one_blas_thread():
            if source is None:
                values = self._at_rest
            else:
                inflows = network.on_nodes(self.problem.on_cells(source, "source"))
                data = model.data_with(network.volumes * inflows)
                values = self._solved(data.load, self.engine.particular(data.source, data.boundary))
            inflows, scales = model.null_space.sums(np.hstack([data.load, np.abs(data.load)])).T
            if len(inflows):
                self._plumbing.require_balance(controls, inflows, scales)
            flow = self._coupling.flow(controls, self._samples(values)[:, 0], inflows)
            values = values + self._responses @ flow.rates[:, None]
            shifts = flow.means - self._samples(values)[len(flow.rates) :, 0]
            values = values + model.null_space.basis @ shifts[:, None]
            load = data.load + model.wells.loads @ flow.rates[:, None]
            closer = functools.partial(self.levels.closer, load, values) if self.levels else None
            return self.solution(values, data, controls, flow, 0 * load, closer)

    def solve_many(self, scenarios: Iterable[Mapping[str, Any]]) -> list[VolumeSolution]:
        """Solve for each of some dicts with arguments of `solve`."""
        listed = list(scenarios)
        for key in (key for scenario in listed for key in scenario):
            require_choice("A scenario's key", key, ("source", "rates", "pressures"))
        return [self.solve(**scenario) for scenario in listed]

    def solution(
        self,
        values: Array,
        data: Data,
        controls: Controls,
        flow: Flow,
        stored: Array,
        closer: Callable[[], Array] | None,
    ) -> VolumeSolution:
        """Gather a state and its water balance, given this rank's part of what it stores."""
        model, network, whole = self.model, self.problem.network, self.model.whole(values)
        load = data.load + model.wells.loads @ flow.rates[:, None] - stored
        lacking, balance = self.engine.tested(load - model.stiffness @ values), {}
        for term, rest in zip(network.terms, lacking, strict=True):
            conductances = 0.0 if term.conductances is None else term.conductances
            inflows = term.inflows + conductances * (
                term.levels - whole[network.node_of[term.cells]]
            )
            balance[term.name] = float(inflows.sum() - rest)
        source, storage = total(
            model.comm, [np.asarray(data.source).sum(), 0.0 - stored.sum()]
        ).tolist()
        balance |= {"source": source, "wells": float(flow.rates.sum()), "storage": storage}
        wells = well_results(model.wells, flow.controls or controls, flow.rates, flow.pressures)
        return VolumeSolution(
            self.problem, whole, wells, balance, lambda: model.whole(closer()) if closer else whole
        )
