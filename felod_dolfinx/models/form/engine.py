"""The online stage of a user's form."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.method import CoarseSolver, MultiscaleSpace
from felod_dolfinx.models.form.checks import SINGULAR
from felod_dolfinx.models.form.model import FormModel
from felod_dolfinx.models.form.right_hand_side import BoundaryValues
from felod_dolfinx.models.ipcdg.wells.model import NoWells
from felod_dolfinx.runtime.arrays import Array, scrambled
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SolverError
from felod_dolfinx.runtime.parallel import rank_ranges, total

#: Up to this size, a coarse matrix is factorised to check it, whatever solver the user has chosen.
_CHECKED_SIZE = 100_000


def corrected_columns(source: Any, boundary: BoundaryValues, corrects_source: bool) -> list[Array]:
    """Return the two things that get correctors: the Dirichlet values, and a load."""
    return [boundary.values[:, None], (boundary.load + corrects_source * source)[:, None]]


def as_pairs(columns: list[Array]) -> list[tuple[Any, Any]]:
    """Return them as pairs of a lift and a load."""
    return [(columns[0], None), (None, columns[1])]


def _pins(model: FormModel, diagonal: Array) -> Array:
    """Return the owned coarse functions at which springs hold the null space best. Collective."""
    first, count = model.decomposition.function_ranges[model.comm.rank], model.null_space.count
    if count == 0:
        return np.empty(0, dtype=int)
    means = model.decomposition.weighted_means(model.null_space.basis)
    every = np.vstack(model.comm.allgather(means * np.sqrt(np.abs(diagonal))[:, None]))
    chosen = scipy.linalg.qr(every.T, mode="r", pivoting=True)[1][:count] - first
    return chosen[(chosen >= 0) & (chosen < len(diagonal))]  # type: ignore[no-any-return]


@contextlib.contextmanager
def _failure_means_indefinite() -> Iterator[None]:
    try:
        yield
    except SolverError as error:
        raise IndefiniteError from error


def _require_definite(model: FormModel, solver: LinearSolver, diagonal: Array, pins: Array) -> None:
    """Refuse a factorised coarse matrix that is singular or indefinite. Collective."""
    first, comm = model.decomposition.function_ranges[model.comm.rank], model.comm
    if model.decomposition.function_count == 0:
        return
    # Inverse iteration finds the lowest mode at once if that has no energy.
    load = (scrambled((first + np.arange(len(diagonal))) ** 2) * np.abs(diagonal))[:, None]
    x = solver.solve(load)[:, 0]
    energy, size = total(comm, [x @ load[:, 0], x**2 @ np.abs(diagonal)])
    if abs(energy) < 1e-14 * size:
        raise InputError(SINGULAR)
    if energy < 0 or solver.negative_pivots():
        raise IndefiniteError
    if model.null_space.count:  # a load at one spring must go into that spring alone
        ranges = rank_ranges(comm, len(pins))
        loads = np.zeros((len(diagonal), ranges[-1]))
        loads[pins, ranges[comm.rank] + np.arange(len(pins))] = 1.0
        forces = total(comm, loads.T @ (diagonal[:, None] * solver.solve(loads)))
        if np.abs(forces.diagonal() - 1).max() > 1e-4:
            raise InputError(
                "The coarse space does not hold the functions in nullspace. They must be "
                "constants or linear functions, such as rigid motions."
            )


class FormEngine(CoarseSolver):
    """Solves with the checked coarse matrix. The constructor and the methods are collective.

    Args:
        model: The form.
        space: Its multiscale space.
        columns: The `corrected_columns` that the space has correctors for.
        corrects_source: Whether the load of the cells is among them.
        options: Those of the coarse KSP.

    Attributes:
        solved: How many patches it has solved for new data.
    """

    model: FormModel

    def __init__(
        self,
        model: FormModel,
        space: MultiscaleSpace,
        columns: list[Array],
        corrects_source: bool,
        options: SolverOptions,
    ) -> None:
        rows, first = (
            space.stiffness_rows(),
            int(model.decomposition.function_ranges[model.comm.rank]),
        )
        diagonal = rows.diagonal(first)
        pins = _pins(model, diagonal)
        matrix = petsc_matrix(
            model.comm,
            rows + scipy.sparse.csr_array((diagonal[pins], (pins, pins + first)), rows.shape),
        )
        own = not {"ksp_type", "pc_type"} & set(options.values)
        with _failure_means_indefinite() if own else contextlib.nullcontext():
            super().__init__(space, matrix, options)
        if own or rows.shape[1] <= _CHECKED_SIZE:
            with _failure_means_indefinite():
                direct = (
                    self.solver
                    if own
                    else LinearSolver(matrix, name="the form's check", options=SolverOptions())
                )
                _require_definite(model, direct, diagonal, pins)
        self.wells, self.corrects_source, self.solved = NoWells(model.dofs), corrects_source, 0
        functions = [
            space.basis.expand(None, weights[:, None])
            if total(model.comm, column.any())
            else column
            for column, weights in zip(columns, np.eye(2), strict=True)
        ]
        #: For each kind of column, those whose functions are at hand: the space's, and the latest.
        self._known = [[pair] for pair in zip(columns, functions, strict=True)]

    def _multiple(self, kind: int, column: Array) -> Array | None:
        """Return a column's function if it is a multiple of one at hand."""
        for known, function in self._known[kind]:
            product, square, size = total(
                self.model.comm, [known.T @ column, known.T @ known, column.T @ column]
            ).ravel()
            factor = product / square if square else 0.0
            if total(self.model.comm, ((column - factor * known) ** 2).sum()) <= 1e-26 * size:
                return factor * function  # type: ignore[no-any-return]
        return None

    def particular(self, source: Any, boundary: Any, rates: Array | None = None) -> Array:
        """Return the data's function. New data costs the patches of the clusters that hold it."""
        columns = corrected_columns(source, boundary, self.corrects_source)
        functions = [self._multiple(kind, column) for kind, column in enumerate(columns)]
        if new := [kind for kind, function in enumerate(functions) if function is None]:
            found, solved = self.space.corrected([as_pairs(columns)[kind] for kind in new])
            self.solved += solved
            for at, kind in enumerate(new):
                self._known[kind][1:] = [(columns[kind], found[:, [at]])]
                functions[kind] = found[:, [at]]
        return np.add(*functions)  # type: ignore[no-any-return, arg-type]
