"""A multiscale solver in place of DOLFINx's `LinearProblem`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self, cast

from petsc4py import PETSc

import dolfinx
import ufl

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod.localization import (
    default_cluster_size,
    layers_for_contrast,
)
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.space import MultiscaleSpace, load_space
from felod_dolfinx.lod.storage import OfflineFile
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.form import checks
from felod_dolfinx.models.form.model import FormModel, UserForm
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread, require_real_petsc
from felod_dolfinx.runtime.exceptions import InputError, require_whole
from felod_dolfinx.runtime.parallel import on_all_ranks, own_communicator
from felod_dolfinx.solve.doors import Door
from felod_dolfinx.solve.scenarios import WellLayer
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver


class LinearProblem(Door):
    """Solves a(u, v) = L(v) by FE-LOD, for a symmetric positive definite form on one space.

    The offline stage runs in the first `solve`. Each later one takes the present values of all
    coefficients, constants and boundary values, and solves only the patches that see a change.

    Args:
        a: The bilinear form, on a scalar or vector Lagrange or DG space.
        L: The linear form.
        bcs: Dirichlet conditions.
        u: The function to hold the solution. Default: a new one.
        coarse: The cells of a box grid along each axis of the mesh's bounding box, or a DOLFINx
            mesh that covers the domain. Neither need fit the mesh. Default: chosen from its size.
        fine_region: Ω₁, as a `Region`, a marker function of the fine cells' midpoints, local cell
            indices, or ``(cell_tags, value)``. It has each coarse cell with a chosen fine one.
        layers: The rings of coarse cells around each cluster. Default: 2, and in 2D more for a
            high contrast.
        source_correctors: Whether L's integrals over cells get correctors, as its other integrals
            and the Dirichlet values always do. Each new load then costs a pass over the patches
            that hold it. False spares that, and leaves an error of the order of H.
        tolerance: Iterate until the relative energy error against the fine solution is below this.
        nullspace: The functions that have no energy, as a `PETSc.NullSpace`, or a list of Functions
            or vectors. The solution's vector is orthogonal to them.
        petsc_options: KSP options, as for `FELOD`.
        petsc_options_prefix: Their prefix in PETSc's database. Default: "felod_".
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.

    Attributes:
        u: The solution.
        bcs: The Dirichlet conditions.
        patches_solved: How many patch problems the latest `solve` took.
        iterations: How many iterations it took to reach the `tolerance`.

    Note:
        The constructor, the methods and the properties are collective.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
        u: dolfinx.fem.Function | None = None,
        coarse: CoarseLike = None,
        fine_region: RegionLike = None,
        layers: int | None = None,
        source_correctors: bool = True,
        tolerance: float | None = None,
        nullspace: NullSpaceLike = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
    ) -> None:
        require_real_petsc()
        space = checks.space_of(a)
        comm = own_communicator(space.mesh.comm)
        with on_all_ranks(comm):
            checks.require_load(L, space)
            listed = [bcs] if isinstance(bcs, dolfinx.fem.DirichletBC) else list(bcs or [])
            checks.require_conditions(listed, space)
            if u is not None and not (
                isinstance(u, dolfinx.fem.Function) and u.function_space == space
            ):
                raise InputError("u must be a Function in the space of the form a.")
            settings = Settings(source_correctors=source_correctors, tolerance=tolerance)
            self._layers = None if layers is None else require_whole("layers", layers, 1)
            self._options = PetscOptions(petsc_options, petsc_options_prefix)
        self.u = dolfinx.fem.Function(space) if u is None else u
        self.tolerance = tolerance
        self.patches_solved = self.iterations = 0
        # The iteration does the work of source correctors.
        self._settings = replace(settings, source_correctors=source_correctors and not tolerance)
        compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self.form = UserForm(a, L, listed, coarse, fine_region, nullspace, compiler)
        self.a = self.form.a
        self._layer: WellLayer | None = None
        self._solution: Solution | None = None
        self._unreported = 0  # the patches of offline stages since the latest solve

    @property
    def bcs(self) -> list[dolfinx.fem.DirichletBC]:
        """The Dirichlet conditions."""
        return self.form.bcs

    @bcs.setter
    def bcs(self, conditions: list[dolfinx.fem.DirichletBC]) -> None:
        self.form.bcs = conditions

    def solve(self) -> dolfinx.fem.Function:
        """Solve with the present values of all data, and return `u`."""
        data = self.form.data()
        with one_blas_thread():
            layer = self._current(data)
            before = self._latest.patches_solved
            (self._solution,) = layer.solve([layer.checked(data)])
        self.u.x.array[:] = self._solution.values
        self.iterations = self._solution.iterations
        self.patches_solved = self._unreported + self._latest.patches_solved - before
        self._unreported = 0
        return self.u

    def _current(self, data: Data | None = None, path: PathLike | None = None) -> WellLayer:
        """Bring the offline stage up to date: keep it, change it, build it, or read it."""
        old = None if self._layer is None else self._layer.solver
        previous = None if old is None else cast(FormModel, old.model)
        if self._layer and previous and previous.is_current(data):
            return self._layer
        model = FormModel(self.form, data or self.form.data(), previous)
        dim = model.decomposition.cells.corners.shape[2]
        layers = self._layers or 2
        if self._layers is None and dim < 3 and not self.tolerance:
            layers += layers_for_contrast(model.contrast())
        if path is not None:
            wanted = {"model": "form", "layers": self._layers, "cluster_size": None}
            file = OfflineFile(path, model.comm, wanted)
            shape = {key: file.method[key] for key in ("layers", "cluster_size")}
            settings = replace(self._settings, **shape)
            solver = Solver(
                load_space(file, model, settings, self._options), settings, self._options
            )
        elif old is not None and model.changed is not None and layers <= (old.settings.layers or 0):
            solver = old.updated(model)
        else:
            width = default_cluster_size(dim, layers)
            settings = replace(self._settings, layers=layers, cluster_size=width)
            solver = Solver.of(model, settings, self._options)
        self._layer = WellLayer(solver)
        self._unreported += self._latest.patches_solved
        if old is None:
            self._options.warn_of_unused(model.comm)
        return self._layer

    @property
    def layer(self) -> WellLayer:  # type: ignore[override]
        """The solver for the present form a."""
        with one_blas_thread():
            return self._current()

    def with_coefficient(self, coefficient: FieldLike, *, within: RegionLike = None) -> NoReturn:
        """Refuse: the next `solve` takes the present values of the coefficients in a."""
        raise FormModel.lacks("coefficient of its own", "Set the values in a, and solve again.")

    @property
    def solution(self) -> Solution:
        """The result of the latest `solve`."""
        if self._solution is None:
            raise InputError("The problem has no solution yet. Call solve() first.")
        return self._solution

    @property
    def _latest(self) -> MultiscaleSpace:
        return (self._layer.solver if self._layer else self.engine).require_multiscale()

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP of the coarse problem. Not collective once the problem has been solved."""
        return self._latest.solver.ksp

    @property
    def dofs(self) -> dict[str, int]:
        """The numbers of "fine" and "coarse" unknowns. Not collective once it has been solved."""
        model = self._latest.model
        return {"fine": model.free_size, "coarse": model.decomposition.function_count}

    def _header(self) -> tuple[dict[str, object], dict[str, object]]:
        settings = self.engine.settings
        return {
            "model": "form",
            "layers": settings.layers,
            "cluster_size": settings.cluster_size,
        }, {}

    @classmethod
    def load(cls, path: PathLike, a: ufl.Form, L: ufl.Form, **options: Any) -> Self:
        """Make a problem with a saved offline stage; the other arguments are the constructor's.

        The form a, its Dirichlet unknowns, `coarse` and `fine_region` must be as they were.
        """
        problem = cls(a, L, **options)
        with one_blas_thread():
            problem._current(path=path)
        return problem
