"""Linear buckling: the least positive λ with (K + λG) x = 0."""

import functools
from typing import Any, Self

from felod_dolfinx.dynamics.cycle import CycleInverse
from felod_dolfinx.dynamics.job import Job, Vibrating
from felod_dolfinx.dynamics.lanczos import KrylovPairs, lanczos
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.subspace import times
from felod_dolfinx.linalg.cg import Product
from felod_dolfinx.linalg.cholesky.whole import Dissection
from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.models.interface import BilinearForm, is_form
from felod_dolfinx.models.view import UserField
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import (
    IndefiniteError,
    InputError,
    SingularError,
    SolverError,
    require_whole,
)
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.runtime.progress import Progress

_TOLERANCE = 1e-4
#: A load that is so many times the least one of either sign counts as none.
_FARTHEST = 1e6
#: The space may have so many functions, and so many more for each mode.
_MOST, _MOST_FOR_EACH = 1000, 10
#: The share of its energy that the cycle may leave of each solve.
_EXACT = 1e-14


class Buckling(tuple[Array, list[UserField]]):
    """The pair ``(values, modes)``.

    Attributes:
        values: The factors λ on the load, ascending.
        modes: The shapes, each with 1 as its largest unknown.
        errors: A bound on the relative error of each λ, against the fine problem's.
    """

    values: Array
    modes: list[UserField]
    errors: Array

    @classmethod
    def of(cls, pencil: Pencil, pairs: KrylovPairs, count: int) -> Self:
        """Make fields of the first pairs. Collective."""
        view, modes = pencil.model.view, list[UserField]()
        for number, x in enumerate(pairs.vectors(count).T, 1):
            ends = x.min(initial=0.0), x.max(initial=0.0)
            peak = max((each for own in pencil.comm.allgather(ends) for each in own), key=abs)
            modes.append(view.field(view.hold(x / peak), f"mode_{number}"))
        found = cls((1 / pairs.values[:count], modes))
        found.values, found.modes = found
        found.errors = pairs.residuals[:count] / pairs.values[:count]
        return found


def _inverse(pencil: Pencil) -> Product:
    """Return what solves with K."""
    if not pencil.can_factorise and pencil.model.is_nodal:
        return functools.partial(CycleInverse(pencil, 0, 0.0).solve, left=_EXACT)
    try:
        factor = pencil.plan.factor(0.0, keep=True)
    except SolverError:
        raise SingularError from None
    x = factor.solve(pencil.white_loads(1))[:, 0] if not factor.negative else None
    if x is None or total(pencil.comm, x @ (pencil.stiffness @ x)) <= pencil.round_off(x):
        raise IndefiniteError if pencil.count_below(-pencil.most_round_off) else SingularError
    return factor.solve


def _count_below(pencil: Pencil, softening: Sparse, load: float) -> int:
    """Count the λ between zero and a load by Sylvester's law."""
    where = pencil.free, pencil.x, pencil.components
    order = Dissection(pencil.dofs, pencil.stiffness, softening, *where)
    return order.plan(softening[:, :0]).factor(load, keep=False).negative


def _search(
    pencil: Pencil, softening: Sparse, count: int, tolerance: float, advance: Progress
) -> KrylovPairs:
    """Return the largest θ = 1/λ of -G x = θ K x, with no copy of a repeated one missed."""
    A, B = [functools.partial(times, each) for each in (pencil.stiffness, softening)]
    solve, width = _inverse(pencil), min(BLOCK // 2, count + 1)
    while True:
        loads = times(softening, pencil.dofs.with_ghosts(pencil.irregular(width)))
        pairs, found, known = None, 0, None
        for pairs in lanczos(pencil.comm, A, B, solve, loads, count):
            is_positive = pairs.values > pairs.largest / _FARTHEST
            advance(
                found := int((is_positive & (pairs.residuals <= tolerance * pairs.values)).sum()),
                count,
            )
            if found == count or len(pairs.rows) > _MOST + _MOST_FOR_EACH * count:
                break
            is_idle = is_positive.sum() == found and len(pairs.rows) > 10 * width
            if is_idle and known is None and pencil.can_factorise:
                known = _count_below(pencil, softening, _FARTHEST / pairs.largest)
            if known is not None and known <= found:
                break
        if pairs is None or (found < count and is_positive.sum() == found):
            raise InputError(
                f"The load has {found} buckling loads, and count is {count}. G must be negative "
                "where the load compresses, as its stress times ∇u · ∇v is."
            )
        if found < count:
            raise SolverError(f"Only {found} of the {count} buckling loads have converged.")
        spans = pairs.values[: max(0, count + 1 - width)] / pairs.values[width - 1 :]
        if width > count or not (spans < 1 + 100 * tolerance).any():
            return pairs
        width = min(4 * width, count + 1)


def buckling_loads(
    problem: Vibrating,
    geometric: BilinearForm,
    count: int,
    *,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> Buckling:
    """Return the least positive λ with (K + λG) x = 0, and their shapes.

    Args:
        problem: A `LinearProblem`, whose form a is K, or a `NonlinearProblem` with its tangent.
        geometric: The bilinear form of G for a reference load. With that load's stress σ in a
            solid, it is ``inner(grad(u) * σ, grad(v)) * dx``. So a compression is negative.
        count: How many.
        tolerance: The relative error of each λ. Default: 10⁻⁴.
        progress: As for `lowest_eigenpairs`.

    Returns:
        A pair ``(values, modes)``, which also has those and `errors` as attributes.

    Note:
        Collective.
    """
    if not is_form(geometric):
        raise InputError("geometric must be a bilinear form.")
    with Job.of(problem, tolerance, progress) as job:
        pencil = Pencil(job.model, 1.0)
        require_whole("count", count, 1, pencil.size)
        softening: Any = -job.model.part_of(geometric, "geometric stiffness")
        advance = job.begin(f"{count} buckling loads")
        try:
            pairs = _search(pencil, softening, count, tolerance or _TOLERANCE, advance)
        except Stalled as stall:
            raise SolverError(f"A factor is too large, and the cycle {stall}.") from None
        return Buckling.of(pencil, pairs, count)
