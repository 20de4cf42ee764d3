"""The fine equation of motion M ü + C u̇ + K u = a(t) f, with its probes."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from felod_dolfinx.dynamics.modes import Inverse
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.models.interface import BilinearForm, is_form
from felod_dolfinx.models.view import UserField
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, require_number
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.wells.controls import Controls

type DampingLike = Sequence[float] | BilinearForm | None
#: The static extension of the fixed values is refined at most so many times, to this accuracy.
_REFINEMENTS, _SETTLED = 12, 1e-9


class Damping(NamedTuple):
    """The arguments `damping`, `damping_ratio` and `loss_factor`."""

    viscous: DampingLike = None
    ratio: float = 0.0
    loss: float = 0.0


def _rayleigh(damping: DampingLike) -> tuple[float, float]:
    if damping is None or is_form(damping):
        return 0.0, 0.0
    if (
        not isinstance(damping, list | tuple | np.ndarray)
        or len(np.array(damping, object, ndmin=1)) != 2
    ):
        raise InputError("damping must be Rayleigh's (α, β), for C = αM + βK, or a bilinear form.")
    alpha, beta = (require_number("Each of damping's (α, β)", each) for each in damping)
    if min(alpha, beta) < 0:
        raise InputError(f"The damping must not be negative, as ({alpha:g}, {beta:g}) is.")
    return alpha, beta


def _share(name: str, value: float) -> float:
    if require_number(name, value) < 0:
        raise InputError(f"{name} must not be negative, as {value:g} is.")
    return float(value)


def _rates(pencil: Pencil) -> Array:
    """Share each well's rate among its segments, by the conductances of their near fields."""
    wells = pencil.model.wells
    controls = Controls.of(wells.listed)
    if held := [well.name for well in wells.listed if well.rate is None]:
        raise InputError(
            f"In vibrations and waves a well is a source. Give {', '.join(held)} a rate."
        )
    resistances = np.abs(wells.resistances.diagonal())
    shares = 1 / np.where(resistances > 0, resistances, 1.0)
    return (controls.values / np.bincount(wells.well_of, shares))[wells.well_of] * shares  # type: ignore[no-any-return]


class Equation:
    """The equation on the fine mesh. The constructor and the methods are collective.

    Its solution is u = p + x, where p has the fixed values and x has none. The levels of exchanges
    count as fixed values, and give a load h that a(t) does not scale. The loads of x are the
    columns f, h - K p, -C p and -M p, or f alone if there are no such values. There may be
    several f, each with a motion of its own.

    Args:
        pencil: K and M.
        damping: All kinds of it.
        probes: Their points.
        loads: What the user gives in place of the problem's f, if anything.
        is_tangent: Whether the problem's own data play no part.

    Attributes:
        rayleigh: (α, β).
        ratio, loss: The modal damping ζ, and the η of K (1 + iη).
        dashpots: This rank's part of C if that is a form, and else None.
        total_mass: That of the body.
        data: The problem's source and boundary data.
        rates: The rate of each well segment, which is a part of f.
        inputs: This rank's part of each f, as a column.
        held: This rank's part of h.
        fixed_values: The simplest p, or None if that and h are zero.
        probes: The sparse columns that take this rank's part of each probe's components.
        near_fields: What the wells' singular parts add to those, for a(t) = 1.
    """

    def __init__(
        self,
        pencil: Pencil,
        damping: Damping,
        probes: Iterable[npt.ArrayLike],
        loads: Sequence[Any] | None,
        is_tangent: bool,
    ) -> None:
        self.pencil = pencil
        self.model = model = pencil.model
        self.rayleigh = _rayleigh(damping.viscous)
        self.ratio = _share("damping_ratio", damping.ratio)
        self.loss = _share("loss_factor", damping.loss)
        self.dashpots: Sparse | None = None
        if is_form(damping.viscous):
            self.dashpots = model.part_of(damping.viscous, "damping")
            if pencil.is_negative_somewhere(self.dashpots):
                raise InputError("The damping must not be negative, and is so somewhere.")
        shifts = model.translations() * pencil.free[:, None]
        self.total_mass = (
            float(total(model.comm, np.vdot(shifts, pencil.mass @ shifts))) / shifts.shape[1]
        )
        self.data = model.present_data()
        self.rates = _rates(pencil) * (loads is None)
        levels = self.data.boundary.levels
        self.held = np.zeros(model.dofs.size) if levels is None else levels
        if loads is None:
            own = self.data.load[:, 0] - self.held + model.wells.loads @ self.rates
            self.inputs = own[:, None] * (not is_tangent)
        elif isinstance(loads, Sequence) and len(loads):
            self.inputs = np.column_stack([model.load_part(each) for each in loads])
        else:
            raise InputError("loads must be a list, with one load at least.")
        values = self.data.boundary.values * model.fixed * (not is_tangent)
        self.fixed_values = values if total(model.comm, values.any() or self.held.any()) else None
        points = checked_points(model.dim, probes)
        self.probes = model.view.probes(points)
        self.near_fields = np.zeros(self.probes.shape[1])
        if model.wells.listed:
            self.near_fields = model.wells.near_field(points) @ self.rates

    @functools.cached_property
    def damping(self) -> Sparse:
        """This rank's part of C."""
        if self.dashpots is not None:
            return self.dashpots
        return self.rayleigh[0] * self.pencil.mass + self.rayleigh[1] * self.pencil.stiffness

    def loads(self, lift: Array | None) -> Array:
        """Return this rank's part of the columns, for some p."""
        if lift is None:
            return self.inputs
        matrices = self.pencil.stiffness, self.damping, self.pencil.mass
        elastic, viscous, inertial = (matrix @ lift for matrix in matrices)
        return np.column_stack([self.inputs, self.held - elastic, -viscous, -inertial])

    def columns(self, number: int, lift: Array | None) -> list[int]:
        """Return which of those the motion for one f has."""
        count = self.inputs.shape[1]
        return [number, *(() if lift is None else range(count, count + 3))]

    def static_lift(self, inverse: Inverse) -> Array | None:
        """Return the p with K p = h at the free unknowns."""
        if (lift := self.fixed_values) is None:
            return None
        for _ in range(_REFINEMENTS):
            change = inverse((self.pencil.stiffness @ lift - self.held)[:, None])[:, 0]
            lift = lift - change
            sizes = total(self.model.comm, [change @ change, lift @ lift])
            if sizes[0] <= _SETTLED**2 * sizes[1]:
                break
        return lift

    def at_probes(self, values: Array | None) -> Array:
        """Return the probes' components of a function; None stands for zero."""
        if values is None:
            return 0 * self.near_fields
        return total(self.model.comm, self.probes.T @ values)

    def shaped(self, columns: Array) -> Array:
        """Turn columns of the probes' components into an array by sample, probe and component."""
        count = len(columns) // math.prod(self.model.view.shape)
        return columns.T.reshape(columns.shape[1], count, *self.model.view.shape)

    def field(self, values: Array, name: str) -> UserField:
        """Return values at the local unknowns as users get them."""
        view = self.model.view
        return view.field(view.hold(values), name)
