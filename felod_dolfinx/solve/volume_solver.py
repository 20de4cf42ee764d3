"""The solver of a finite volume problem."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from felod_dolfinx.linalg.multigrid import ITERATED_FROM
from felod_dolfinx.linalg.options import Options, petsc_options_of
from felod_dolfinx.lod.enriched import beyond
from felod_dolfinx.lod.iteration import SteadyLevels, require_tolerance
from felod_dolfinx.models.volumes.engines import FineVolumes, MultiscaleVolumes
from felod_dolfinx.models.volumes.model import VolumeModel
from felod_dolfinx.models.volumes.network import Network
from felod_dolfinx.models.volumes.problem import VolumeProblem, sampled
from felod_dolfinx.models.volumes.solution import VolumeSolution
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice, require_whole
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.solution import well_results
from felod_dolfinx.stepping.schedule import Data
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Coupling, Flow, Plumbing

#: Up to so many nodes in 2D and in 3D, the fine solver factorises. Beyond, it uses multigrid.
FACTORISED = {2: 500_000, 3: ITERATED_FROM}
#: The tolerance of the wells' responses in the multiscale solver in 3D.
_RESPONSES = 1e-2
#: The fewest cells across a coarse one; with fewer, its hats are nearly dependent.
_THINNEST = 2.5


def _default_coarse(network: Network) -> list[int]:
    """Return about as many coarse cells as each has cells, but at most 32² or 5³ in each.

    In 3D they are as near to cubes as may be, in coordinates that make the rock isotropic.
    """
    shape = np.array(network.shape)
    dim = (shape > 1).sum() or 1
    ratios = np.full(len(shape), np.clip(shape.prod() ** (0.5 / dim), 3, 5 if dim == 3 else 32))
    if dim == 3:
        widths = np.array([np.ptp(faces) for faces in network.faces]) / shape
        wanted, mean = np.sqrt(network.typical_tensor.diagonal()) / widths, ratios[0]
        for _ in range(50):  # the factor that keeps the cells' number within the limits
            wanted *= mean / np.clip(wanted, _THINNEST, 2 * mean).prod() ** (1 / 3)
        ratios = np.clip(wanted, _THINNEST, 2 * mean)
    return [max(1, round(count)) for count in (shape / ratios).tolist()]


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
                coarse = _default_coarse(network) if coarse is None else coarse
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
            self._plumbing = Plumbing(model.wells, model.null_space)  # type: ignore[arg-type]
            #: Solves a scenario at once, which is cheaper than the wells' responses for a few.
            self._at_once: FineVolumes | None = None
            fine = self.engine
            if isinstance(fine, FineVolumes) and fine.iterates and not model.null_space.is_split:
                self._at_once = fine
                fine.solver(Controls.of(problem.wells).by_pressure)
            else:
                self._coupling  # noqa: B018  (the wells' responses are part of the offline stage)

    @functools.cached_property
    def _responses(self) -> Array:
        """The field of a unit rate at each well. Any controls then need a small dense solve."""
        loads = self.model.wells.loads.toarray()
        self._at_once = None
        # In 3D the multiscale space misses much of them, and a fine solve costs little beside it.
        exact = self.problem.dim == 3 and self.tolerance is None and self.levels is not None
        found = self._solved(loads, np.zeros(loads.shape), _RESPONSES if exact else self.tolerance)
        if exact and isinstance(self.engine, MultiscaleVolumes):  # for time steps
            sizes = np.abs(
                total(self.model.comm, np.einsum("ij,ij->j", found, self.model.stiffness @ found))
            )
            self.engine.added = beyond(
                self.engine, found / np.sqrt(np.where(sizes > 0, sizes, 1.0))
            )
        return found

    @functools.cached_property
    def _coupling(self) -> Coupling:
        wells = self.model.wells
        return Coupling(wells, self._plumbing, self._samples(self._responses), wells.resistances)

    def _nodes_in(self, region: Any) -> Array:
        network, chosen = self.problem.network, np.zeros(self.problem.network.size, dtype=bool)
        if isinstance(region, str) and require_choice("fine_region", region, ("wells",)):
            chosen[network.pairs[network.pairs[:, 1] >= len(network.cells), 0]] = True
        elif region is not None:
            chosen = sampled(region, network.x, self.problem.bounds, "marker of fine_region") > 0
        return chosen

    def _solved(self, load: Array, start: Array, tolerance: float | None) -> Array:
        """Return u = p + B c, and iterate from there if there is a tolerance."""
        if load.shape[1] == 0:
            return start
        values = start + self.engine.correction(load - self.model.stiffness @ start)
        if self.levels is None or tolerance is None:
            return values
        # The wells' fields may nearly cancel, as in a closed reservoir, so each is made closer.
        closer = tolerance / (100 if self.problem.wells else 1)
        return self.levels.converged(load, values, max(closer, min(tolerance, 1e-10))).values

    def _for(self, data: Data) -> Array:
        """Return the solution with no well flowing."""
        start = self.engine.particular(data.source, data.boundary)
        return self._solved(data.load, start, self.tolerance)

    def _samples(self, values: Array) -> Array:
        """Return the bore pressures, and then the floating parts' means."""
        model = self.model
        rows = [model.wells.loads.T @ values, model.null_space.means.T @ values]
        return total(model.comm, np.vstack(rows))

    @functools.cached_property
    def _at_rest(self) -> Array:
        """The solution with no well flowing."""
        return self._for(self.model.data)

    def solve(
        self, *, source: Any = None, rates: Any = None, pressures: Any = None
    ) -> VolumeSolution:
        """Solve the problem, or the same with another source or other controls, as `FELOD` does."""
        model, network, data = self.model, self.problem.network, self.model.data
        controls = Controls.of(self.problem.wells, rates, pressures)
        with one_blas_thread():
            if source is not None:
                inflows = network.on_nodes(self.problem.on_cells(source, "source"))
                data = model.data_with(network.volumes * inflows)
            inflows, scales = model.null_space.sums(np.hstack([data.load, np.abs(data.load)])).T
            if len(inflows):
                self._plumbing.require_balance(controls, inflows, scales)
            if self._at_once and not self._plumbing.relieving(controls, inflows).any():
                values, flow = self._at_once.scenario(data, controls)
                limits = np.nan if controls.limits is None else controls.limits
                if not (np.sign(controls.values) * (flow.pressures - limits) > 0).any():
                    return self.solution(values, data, controls, flow, 0 * values, None)
            values = self._at_rest if source is None else self._for(data)
            flow = self._coupling.flow(controls, self._samples(values)[:, 0], inflows)
            values = values + self._responses @ flow.rates[:, None]
            shifts = flow.means - self._samples(values)[len(flow.rates) :, 0]
            values = values + model.null_space.basis @ shifts[:, None]
            load = data.load + model.wells.loads @ flow.rates[:, None]
            closer = functools.partial(self.levels.closer, load, values) if self.levels else None
            return self.solution(values, data, controls, flow, 0 * load, closer)

    def superpose(self) -> None:
        """Solve once for each well now, so that later controls need no fine solve."""
        with one_blas_thread():
            self._coupling  # noqa: B018

    def solve_many(self, scenarios: Iterable[Mapping[str, Any]]) -> list[VolumeSolution]:
        """Solve for each of some dicts with arguments of `solve`."""
        listed = list(scenarios)
        for key in (key for scenario in listed for key in scenario):
            require_choice("A scenario's key", key, ("source", "rates", "pressures"))
        if sum("source" not in scenario for scenario in listed) > len(self.problem.wells):
            self.superpose()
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
