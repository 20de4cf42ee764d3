"""A multiscale solver in place of DOLFINx's `LinearProblem`."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.decomposition.shares import SharedOperator
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod import storage
from felod_dolfinx.lod.functions import DataFunctions
from felod_dolfinx.lod.iteration import Preconditioner, SteadyLevels, require_tolerance
from felod_dolfinx.lod.localization import (
    Localization,
    default_cluster_size,
    layers_for_contrast,
    stretch_for,
)
from felod_dolfinx.lod.method import Correctors, MultiscaleSpace
from felod_dolfinx.lod.patches import affordable_layout
from felod_dolfinx.lod.update import updated
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.mesh.regions import select_cells
from felod_dolfinx.models.form import checks
from felod_dolfinx.models.form.engine import FormEngine, as_pairs, corrected_columns
from felod_dolfinx.models.form.model import FormModel
from felod_dolfinx.models.form.null_space import null_vectors
from felod_dolfinx.models.form.right_hand_side import RightHandSide, fixed_dofs
from felod_dolfinx.models.form.solution import FormSolution
from felod_dolfinx.models.form.terms import FormTerms, compile_form
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread, require_real_petsc
from felod_dolfinx.runtime.exceptions import InputError, require_whole, warn
from felod_dolfinx.runtime.parallel import on_all_ranks, own_communicator, total
from felod_dolfinx.stepping.schedule import Data


class LinearProblem:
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
        coarse: Any = None,
        fine_region: Any = None,
        layers: int | None = None,
        source_correctors: bool = True,
        tolerance: float | None = None,
        nullspace: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        require_real_petsc()
        space = checks.space_of(a)
        comm = own_communicator(space.mesh.comm)
        with on_all_ranks(comm):
            checks.require_load(L, space)
            self.bcs = [bcs] if isinstance(bcs, dolfinx.fem.DirichletBC) else list(bcs or [])
            checks.require_conditions(self.bcs, space)
            if u is not None and not (
                isinstance(u, dolfinx.fem.Function) and u.function_space == space
            ):
                raise InputError("u must be a Function in the space of the form a.")
            if not isinstance(source_correctors, bool):
                raise InputError(
                    f"source_correctors must be True or False, not {source_correctors!r}."
                )
            if tolerance is not None:
                require_tolerance(tolerance)
            self._layers = None if layers is None else require_whole("layers", layers, 1)
            self._options = PetscOptions(petsc_options, petsc_options_prefix)
        self.u, self.tolerance = dolfinx.fem.Function(space) if u is None else u, tolerance
        self._corrects_source = source_correctors and tolerance is None
        self._compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
        }
        self.a = compile_form(a, comm, self._compiler)
        self._terms = FormTerms(self.a)
        self._cover = Cover(space, coarse, self._terms.pairs)
        self._in_fine_region = select_cells(self._cover, fine_region)
        self._null_basis = null_vectors(nullspace, self._cover.dofs)
        self._right_hand_side = RightHandSide(L, self._cover.dofs, self._compiler)
        self._engine: FormEngine | None = None
        self._solution: FormSolution | None = None
        self.patches_solved = self.iterations = self._uncounted = 0

    def solve(self) -> dolfinx.fem.Function:
        """Solve with the present values of all data, and return `u`."""
        data = self.present_data()
        engine, levels, load = self._current(data), self.levels, data.load
        null_space = engine.model.null_space
        with one_blas_thread():
            if null_space.count:
                load = self._compatible(load)
            # u = p + B c, with the data's function p.
            before, values = engine.solved, engine.particular(data.source, data.boundary)
            values = values + engine.correction(load - engine.model.stiffness @ values)
            if self.tolerance is not None:
                last = levels.converged(load, values, self.tolerance)
                values, self.iterations = last.values, last.step
        values = values - null_space.basis @ total(engine.model.comm, null_space.means.T @ values)
        self.patches_solved, self._uncounted = self._uncounted + engine.solved - before, 0
        self.u.x.array[:] = values[:, 0]
        self._solution = FormSolution(
            self.u, engine, values, functools.partial(levels.closer, load, values)
        )
        return self.u

    def _compatible(self, load: Array) -> Array:
        """Remove a load's part in the null space, as PETSc does, and warn if that is much."""
        null_space, dofs = self.levels.model.null_space, self._cover.dofs
        excess = null_space.sums(load)
        sizes = total(dofs.comm, np.abs(null_space.basis.T) @ np.abs(load))
        if (share := (np.abs(excess) / np.where(sizes > 0, sizes, 1.0)).max()) > 1e-3:
            warn(f"L does not balance: {share:.1e} of it acts on the null space, and is removed.")
        return load - null_space.means @ excess

    def present_data(self) -> Data:
        """Assemble L and the Dirichlet values. For `solve_transient`."""
        return self._right_hand_side.present(self.bcs)

    @property
    def engine(self) -> FormEngine:
        """The online stage for the present form a."""
        return self._current(None)

    def _current(self, data: Data | None, path: storage.PathLike | None = None) -> FormEngine:
        """Bring the offline stage up to date: keep it, change it, build it, or read it."""
        old, cover = None if path else self._engine, self._cover
        fixed = fixed_dofs(self.bcs, cover.dofs) if data is None else data.boundary.fixed
        if old is not None and total(cover.comm, (old.model.fixed != fixed).any()):
            old = None
        if not total(cover.comm, self._terms.have_changed()) and old is not None:
            return old
        try:
            with one_blas_thread():
                self._engine = self._offline(old, data or self.present_data(), path)
        except BaseException:
            self._terms.forget()
            raise
        self.levels = SteadyLevels(self._engine, layers=None if self.tolerance else 1)
        self._uncounted += self._engine.space.solved
        if old is None:
            self._options.warn_of_unused(cover.comm)
        return self._engine

    def _offline(
        self, old: FormEngine | None, data: Data, path: storage.PathLike | None
    ) -> FormEngine:
        cover, fixed, may_float = self._cover, data.boundary.fixed, self._null_basis.shape[1] > 0
        parts = (
            old.model.decomposition
            if old
            else cover.decomposition(fixed, self._in_fine_region, may_float)
        )
        model = FormModel(self._terms, cover, parts, fixed, self._null_basis)
        columns = corrected_columns(data.source, data.boundary, self._corrects_source)
        functions = DataFunctions.of(parts, as_pairs(columns))
        layers, dim = self._layers, parts.cells.corners.shape[2]
        if layers is None:
            layers = 2 + (
                layers_for_contrast(model.contrast()) if dim < 3 and not self.tolerance else 0
            )
        if path is not None:
            wanted = {"model": "form", "layers": self._layers, "cluster_size": None}
            method, stretch = storage.read_method(path, cover.comm, wanted)
            layout = affordable_layout(
                parts.cells, Localization(method["layers"], method["cluster_size"], stretch=stretch)
            )
            self._options.waive("patch")
            space = storage.load(
                path, model, Correctors(layout, self._options.of("patch")), functions
            )
        elif old is not None and layers <= old.space.correctors.layout.localization.layers:
            model.changed = model.stiffness.differs_from(old.model.stiffness)
            space = updated(old.space, model, functions)
        else:
            stretch = stretch_for(parts.cells.corners, model.typical_tensor)
            layout = affordable_layout(
                parts.cells,
                Localization(layers, default_cluster_size(dim, layers), stretch=stretch),
            )
            space = MultiscaleSpace.build(
                model, Correctors(layout, self._options.of("patch")), functions
            )
        return FormEngine(model, space, columns, self._corrects_source, self._options.of("coarse"))

    @property
    def solution(self) -> FormSolution:
        """The result of the latest `solve`. For `estimate_error`."""
        if self._solution is None:
            raise InputError("The problem has no solution yet. Call solve() first.")
        return self._solution

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP of the coarse problem. Not collective once the problem has been solved."""
        return (self._engine or self.engine).solver.ksp

    @property
    def dofs(self) -> dict[str, int]:
        """The numbers of "fine" and "coarse" unknowns. Not collective once it has been solved."""
        model = (self._engine or self.engine).model
        return {"fine": model.free_size, "coarse": model.decomposition.function_count}

    def new_function(self, values: Array, name: str) -> dolfinx.fem.Function:
        """Return a function in the problem's space."""
        function = self.u.copy()
        function.x.array[:], function.name = values, name
        return function

    def mass(self, capacity: Any) -> SharedOperator:
        """Assemble ∫ c u·v, or a whole bilinear form. For time steps and eigenpairs."""
        space, model = self.u.function_space, self.engine.model
        if not isinstance(capacity, ufl.Form):
            product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
            capacity = checks.as_coefficient(capacity, space.mesh) * product * ufl.dx
        if checks.space_of(capacity, "of the capacity") != space or capacity.integrals_by_type(
            "interior_facet"
        ):
            raise InputError("The capacity's form must be on the space of a, and have no dS.")
        operator = model.operator_of(
            FormTerms(compile_form(capacity, model.comm, self._compiler)), "of the capacity"
        )
        if total(model.comm, (model.dofs.summed(operator.diagonal()) <= 0).any()):
            raise InputError("The capacity must be positive.")
        return operator

    def set_preconditioner(self, pc: PETSc.PC) -> None:
        """Make a PC apply the two-level preconditioner, for the matrix that DOLFINx assembles."""
        pc.setType("python")
        pc.setPythonContext(Preconditioner(SteadyLevels(self.engine)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the offline stage to one file, which any number of ranks can load."""
        space = self.engine.space
        shape = space.correctors.layout.localization
        storage.save(
            path,
            space,
            {"model": "form", "layers": shape.layers, "cluster_size": shape.cluster_size},
        )

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], a: ufl.Form, L: ufl.Form, **options: Any
    ) -> "LinearProblem":
        """Make a problem with a saved offline stage; the other arguments are the constructor's.

        The form a, its Dirichlet unknowns, `coarse` and `fine_region` must be as they were.
        """
        problem = cls(a, L, **options)
        problem._current(None, path)
        return problem
