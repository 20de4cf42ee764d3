"""Galerkin's method on the basis or on the fine mesh: the fine field for given loads."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import numpy.typing as npt

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.cg import MAX_ITERATIONS
from felod_dolfinx.linalg.error_bound import (
    DEFAULT_TOLERANCE,
    Bounded,
    BoundedCG,
    Stalled,
    relative_error,
    round_off_warning,
)
from felod_dolfinx.linalg.options import PetscOptions, SolverOptions
from felod_dolfinx.linalg.scale import Scale
from felod_dolfinx.lod import storage
from felod_dolfinx.lod.enriched import EnrichedSpace, of_unit_energy
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.space import MultiscaleSpace, build_space, load_space
from felod_dolfinx.lod.storage import Header, OfflineFile
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.space import FineSpace, Space
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.exceptions import InputError, SolverError, warn
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.runtime.progress import Progress
from felod_dolfinx.solve.bores import Bores, bores_in, unit_pressure_flows
from felod_dolfinx.solve.parts import Parts
from felod_dolfinx.solve.two_level import SteadyTwoLevel
from felod_dolfinx.wells.controls import Controls

#: The tolerance where walls seal compartments, which only iteration keeps apart.
_SEALED_TOLERANCE = 1e-6
#: The residual of the wells' exact responses. Their results have about its square as their error.
_RESPONSES, _RESPONSES_IN_TIME = 1e-5, 1e-3
#: The energy error of responses that are kept, and so are iterated and not projected.
_KEPT_RESPONSES = 1e-4
#: In time, the wells get their responses for A + σM at these shares of a span's shift.
_OF_SHIFT = 1.0, 1 / 8, 1 / 64


@dataclass(frozen=True)
class Result:
    """The solutions for a `Load`. The functions are collective, and keep what they return.

    Attributes:
        samples: The value at each well segment, and then the means over the null space.
        values: Gives the values at the local unknowns. A method that is discontinuous between
            coarse cells gives them at the corners of the owned fine cells, one axis more.
        outflows: Gives the outflow through each `measured` part of the boundary.
        iterations: The number of iterations towards the fine solution.
    """

    samples: Array
    values: Callable[[], Array]
    outflows: Callable[[], Array]
    iterations: int = 0

    def settled(self) -> Self:
        """Do now what the functions would communicate for."""
        if self.values().ndim == 2:
            self.outflows()
        return self


class Solver:
    """Solves in a space, and iterates from there to a tolerance. All methods are collective.

    A solution may have any constant added in a floating compartment.

    Args:
        space: The fine or the multiscale space.
        settings: The settings.
        options: The PETSc options of all solvers.

    Attributes:
        space: That space, with the exact responses if the settings ask for them.
        multiscale: The multiscale space without those, or None.
        tolerance: The tolerance in force; None if it does not check its solutions.
        error: That of the solutions of `solve`: 0.0 in the fine space, and else unknown.
        is_cheap: Whether a solve for each well segment costs little, as it builds no fine field.
        is_galerkin: Whether its solutions are those of `space`.
        is_conforming: Whether they lie in the model's fine space.
    """

    is_galerkin = is_conforming = True

    def __init__(self, space: Space, settings: Settings, options: PetscOptions) -> None:
        self.model = model = space.model
        self.wells = model.wells
        self.space = space
        self.settings = settings
        self.options = options
        self.multiscale = space if isinstance(space, MultiscaleSpace) else None
        self.tolerance = settings.tolerance
        if self.tolerance is None and self.multiscale and model.leaks:
            self.tolerance = _SEALED_TOLERANCE
        elif self.tolerance is None and self.multiscale and settings.is_checked:
            self.tolerance = DEFAULT_TOLERANCE
        self.error = 0.0 if self.multiscale is None and self.is_galerkin else None
        is_tight = self.multiscale is not None and not model.leaks
        self.is_cheap = bool(is_tight and self.wells.listed and not settings.keeps_responses)
        self._has_responses = bool(is_tight and self.wells.listed and settings.well_responses)
        self._at_rest = weakref.WeakKeyDictionary[Data, tuple[Array, int]]()
        if is_tight and settings.well_responses and not settings.keeps_responses:
            self.space = self._with_exact_responses()

    @classmethod
    def of(
        cls,
        model: FineModel,
        settings: Settings,
        options: PetscOptions,
        progress: Progress | None = None,
        file: OfflineFile | None = None,
    ) -> Self:
        """Choose the space that the settings ask for, and run its offline stage or read that."""
        if file is not None:
            return cls(load_space(file, model, settings, options), settings, options)
        if settings.layers is None:
            return cls(FineSpace(model, options.of("reference")), settings, options)
        return cls(build_space(model, settings, options, progress), settings, options)

    def updated(self, model: FineModel) -> Self:
        """Return the same solver for a changed model. What sees no change is kept."""
        if self.multiscale is None:
            return self.of(model, self.settings, self.options)
        return type(self)(self.multiscale.updated(model), self.settings, self.options)

    # Solving -------------------------------------------------------------------------------------

    def solve(self, load: Load) -> Result:
        """Solve (3.17), or (2.7) in the fine space, for all columns. There is no check."""
        if self.is_cheap:
            return self._sampled(load)
        if self.settings.keeps_responses and self.wells.listed:
            parts = [self._responses, *(self._without_wells(data) for data in load.data)]
            (responses, *at_rest), iterations = zip(*parts, strict=True)
            return self.result(load, np.hstack(at_rest) + responses @ load.rates, max(iterations))
        return self.result(load, self.space.solution(load))

    def _values(self, load: Load, *, iterated: bool) -> tuple[Array, int]:
        """Return u = p + B c or a kept response, and the number of iterations."""
        if not iterated:
            return self.space.solution(load), 0
        found = self.bounded(load, _KEPT_RESPONSES)
        return np.hstack([each.values for each in found]), max(each.steps for each in found)

    def samples(self, values: Array) -> Array:
        """Return a `Result`'s samples from fine values."""
        rows = [self.wells.loads.T @ values, self.model.null_space.means.T @ values]
        return total(self.model.comm, np.vstack(rows))

    def result(self, load: Load, values: Array, iterations: int = 0) -> Result:
        """Complete fine values with their samples and flows."""
        outflows = functools.cache(lambda: self.space.outflows(load.vectors(self.wells), values))
        return Result(self.samples(values), lambda: values, outflows, iterations)

    @functools.cached_property
    def _sampler(self) -> Array:
        """Bᵀ times the loads that take the samples."""
        means = self.model.null_space.means
        if means.shape[1] == 0:
            return self.space.restricted_wells
        return np.hstack([self.space.restricted_wells, self.space.restricted(means)])

    def _sampled(self, load: Load) -> Result:
        """Solve for the coefficients and the samples. The fine field is built on request."""
        space, particular = self.space, self.space.particular(load)
        # Bᵀ A B c = Bᵀ S q + Bᵀ (ℓ - A p).
        rhs = self._sampler[:, : len(load.rates)] @ load.rates
        if particular is not None:
            rhs += space.restrict(load.of_data(len(particular)) - space.apply(particular))
        elif load.has_data:
            rhs += space.restrict(load.of_data(self.model.dofs.size))
        coefficients = space.solve(rhs)
        samples = total(self.model.comm, self._sampler.T @ coefficients)
        if particular is not None:
            samples += self.samples(particular)

        @functools.cache
        def values() -> Array:
            fine = space.prolong(coefficients)
            return fine if particular is None else fine + particular

        outflows = functools.cache(lambda: space.outflows(load.vectors(self.wells), values()))
        return Result(samples, values, outflows)

    # The wells' responses ------------------------------------------------------------------------

    @functools.cached_property
    def _responses(self) -> tuple[Array, int]:
        """The field of a unit rate at each segment, and the iterations that it took."""
        load = Load.of_wells(np.eye(len(self.wells.well_of)))
        return self._values(load, iterated=self._has_responses)

    def _without_wells(self, data: Data | None) -> tuple[Array, int]:
        """Return the same for some data alone, which is kept as long as the data lives."""
        if data is None:
            return np.zeros((self.model.dofs.size, 1)), 0
        if data not in self._at_rest:
            load = Load(np.zeros((len(self.wells.well_of), 1)), [data])
            # In a closed compartment each part drains somewhere, and the drains must cancel. The
            # iteration has other drains than the multiscale space.
            drains = self._has_responses and self.model.null_space.count and load.has_data
            self._at_rest[data] = self._values(load, iterated=bool(drains))
        return self._at_rest[data]

    def _with_exact_responses(self) -> Space:
        """Add the fine solutions ψ for a unit pressure in one well and zero in the others.

        If p has the wells' correctors, the multiscale solutions for ψ's rates join them. The space
        then holds every flow that the wells alone drive. By reciprocity, the steady rates and bore
        pressures are exact under any source too. A large model's boundary data gets the same.
        """
        model, space, options = self.model, self.require_multiscale(), self.options.of("reference")
        # With no fixed value, the same pressure in all wells drives nothing.
        count = max(0, len(self.wells.listed) - model.null_space.count)
        is_driven = model.suits_multigrid and not model.null_space.count
        is_driven = is_driven and bool(model.corrected_pairs(model.data, False))
        if not (count or is_driven):
            return space
        if model.suits_multigrid and options.values.get("pc_type") in ("lu", "cholesky"):
            options = SolverOptions()  # that choice suits the patches, and would take hours here
        fine = FineSpace(model, options, tolerance=_RESPONSES, operator=model.stiffness)
        bores, parts = bores_in(fine) if count else None, []
        if bores:
            functions, rates = unit_pressure_flows(bores, count)
            parts.append(functions)
            if self.wells.outside.any():
                parts.append(space.solution(Load.of_wells(rates)))
        if is_driven:
            parts.append(self._lacked_of_boundary(fine, bores))
        return EnrichedSpace(space, of_unit_energy(model, np.hstack(parts), model.stiffness))

    def _lacked_of_boundary(self, fine: FineSpace, bores: Bores | None) -> Array:
        """Return what the multiscale solution lacks for the boundary data.

        The wells are at its level. That is subtracted, or it would swamp the residual.
        """
        comm, boundary, rates = self.model.comm, self.model.data.boundary, np.empty(0)
        if bores:
            count = len(self.wells.listed)
            at_rest = Controls(np.zeros(count), np.ones(count, dtype=bool))
            rates = bores.solve(Data.of(comm, None, boundary.lowered(comm)), at_rest)[1].rates
        load = Load(rates[:, None], [Data.of(comm, None, boundary)])
        values = self.require_multiscale().solution(load)
        return fine.correction(load.vectors(self.wells) - fine.apply(values))

    def space_for_steps(self, mass: Operator, shift: float) -> Space:
        """Return the space for time steps. With the wells' responses, it gets some with storage."""
        if not self._has_responses:
            return self.space
        model = self.model
        parts = [self.space.added] if isinstance(self.space, EnrichedSpace) else []
        if self.settings.keeps_responses:
            parts.append(of_unit_energy(model, self._responses[0], model.stiffness))
        for share in _OF_SHIFT:
            operator = model.stiffness.plus(share * shift, mass)
            fine = FineSpace(
                model, SolverOptions(), tolerance=_RESPONSES_IN_TIME, operator=operator
            )
            found, _ = unit_pressure_flows(bores_in(fine), len(self.wells.listed))
            parts.append(of_unit_energy(model, found, operator))
        return EnrichedSpace(self.require_multiscale(), np.hstack(parts))

    # Towards the fine solution -------------------------------------------------------------------

    @functools.cached_property
    def two_level(self) -> SteadyTwoLevel:
        """The multiscale space with its fine level."""
        return SteadyTwoLevel(self.require_multiscale())

    @functools.cached_property
    def cg(self) -> BoundedCG | None:
        """That of the two levels; None if they cannot vouch for a solution."""
        model, levels = self.model, self.two_level
        if model.indefinite and self.settings.tolerance is not None:
            raise SolverError("The iteration needs a coercive form. Use the default preset.")
        if model.indefinite:
            return None
        most = MAX_ITERATIONS if self.fine.iterates else costs.SLOW_BASIS
        try:
            irregular = model.irregular()
            return BoundedCG(
                levels, levels.diagonal, irregular, MAX_ITERATIONS, model.components, most
            )
        except Stalled as stall:
            self.give_way(stall)
            return None

    @functools.cached_property
    def scale(self) -> Scale:
        """What its errors are relative to."""
        levels = self.two_level
        return self.cg.scale if self.cg else Scale(levels, levels.diagonal, self.model.components)

    def give_way(self, stall: Stalled) -> None:
        """Stop after a stall, unless a factor of the fine problem can take over."""
        if self.fine.iterates:
            raise SolverError(
                f"The multiscale iteration {stall}, and the problem is too large to factorise. "
                "Lower the contrast, or extend the fine region over the sharpest features."
            )

    def bounded(
        self, load: Load, tolerance: npt.ArrayLike, start: Array | None = None
    ) -> list[Bounded]:
        """Check the multiscale solution for each column, and iterate as far as the check asks."""
        if start is None and not self.model.leaks:  # else the load would leak through the walls
            is_enriched = self.space is not self.multiscale
            start = self.space.solution(load) if is_enriched else self.space.particular(load)
        start = load.fixed_values(self.model.dofs.size) if start is None else start
        return self.iterated(load.vectors(self.wells), start, tolerance)

    def iterated(self, loads: Array, start: Array, tolerance: npt.ArrayLike) -> list[Bounded]:
        """Do the same for this rank's part of loads, from values that have the fixed ones."""
        found, none = None, np.zeros(2)
        if not total(self.model.comm, loads.any() or start.any()):
            return [Bounded(start[:, :1], 0.0, 0, start[:, :1], none, none, none)] * loads.shape[1]
        try:
            found = self.cg and self.cg.solve_all(loads, start, tolerance)
        except Stalled as stall:
            self.give_way(stall)
        columns = (np.hsplit(each, loads.shape[1]) for each in (loads, start))
        return found or list(map(self._by_factor, *columns))

    def _by_factor(self, load: Array, values: Array) -> Bounded:
        """Solve twice. The second correction shows what round-off leaves."""
        levels, scale = self.two_level, self.scale
        for _ in range(2):
            change = self.fine.correction(levels.balanced(load - levels.apply(values)))
            values, change = map(levels.without_null_space, (values + change, change))
        image, bounds = levels.apply(values), np.array([scale.norm(change), scale.peak(change)])
        sizes, hidden = scale.sizes(values, image), scale.hidden(values)
        return Bounded(
            values, relative_error(bounds, sizes, hidden), 0, image, bounds, sizes, hidden
        )

    def accepted(self, error: float) -> float:
        """Return a checked solution's error, and tell if round-off has kept it too large."""
        try:
            if message := round_off_warning(error, self.settings.tolerance or DEFAULT_TOLERANCE):
                warn(message)
        except Stalled as stall:
            raise SolverError(f"The solution {stall}. Lower the contrast.") from None
        return error

    @functools.cached_property
    def fine(self) -> FineSpace:
        """The fine space, in which its solutions would be exact."""
        if isinstance(self.space, FineSpace):
            return self.space
        options = self.options.of("reference") if self.model.suits_multigrid else SolverOptions()
        return FineSpace(self.model, options)

    def is_exact_for(self, data: Data | None) -> bool:
        """Tell whether it gives the fine solution for some data and any wells."""
        return self.multiscale is None

    # The basis -----------------------------------------------------------------------------------

    def save(self, path: PathLike, header: Callable[[], Header]) -> None:
        """Write the offline stage, with a header that only a multiscale solver has."""
        storage.save(path, self.require_multiscale().stage, *header())

    @functools.cached_property
    def parts(self) -> Parts:
        """The basis, and what it is made of."""
        return Parts(self.require_multiscale())

    def require_multiscale(self) -> MultiscaleSpace:
        """Return the multiscale space, or say that there is none."""
        if self.multiscale is None:
            raise InputError(
                "This needs the basis of a multiscale solver with a number of layers. The fine "
                'solver, layers="ideal" and the comparison methods keep none.'
            )
        return self.multiscale

    def require_galerkin(self) -> None:
        """Refuse a method that has no space to pose other problems in."""
        if not self.is_galerkin:
            raise InputError(
                "Time steps, waves and eigenpairs need a basis: give a fine solver, or a "
                'multiscale one with a number of layers (not "ideal").'
            )
