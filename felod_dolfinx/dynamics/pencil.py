"""The fine stiffness and mass matrices, K and M, and what their entries tell of the spectrum."""

import functools
import math
import numbers

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.forms.inspection import voxels_of
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.cholesky.whole import Dissection, Factor, Plan
from felod_dolfinx.linalg.rows import free_rows, regular_rows
from felod_dolfinx.models.form.model import FormModel
from felod_dolfinx.models.interface import BilinearForm, FineModel
from felod_dolfinx.multilevel.grid import keys_of
from felod_dolfinx.multilevel.nodes import irregular
from felod_dolfinx.multilevel.voxels import Voxels
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array, Sparse, axes_of
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, require_number
from felod_dolfinx.runtime.parallel import bounding_box, total

type MassLike = FieldLike | BilinearForm
#: τ over the typical Kᵢᵢ/Mᵢᵢ. It is far above the round-off in the energy of a rigid motion.
_SHIFT = 1e-10
#: The relative error in each of K's entries and in the sums with them.
_ROUND_OFF = 9e-16
#: Hats suit a body in which this share of the free unknowns has a mass.
_WITH_MASS = 0.9
#: The steps of Lanczos's method that look for a negative eigenvalue of a mass or a damping.
_STEPS = 24


class Pencil:
    """K x = λ M x on the free unknowns. The constructor and the methods are collective.

    Args:
        model: The fine model.
        mass: A density or a form.
        name: What messages call that.

    Attributes:
        stiffness, mass: This rank's parts of K and M, with no boundary condition applied.
        free: The mask of the local unknowns with no fixed value.
        size: The number of eigenvalues, which is that of the free unknowns with a mass.
        shift: A tiny τ, with which K + τM is regular even if the body is free.
        x, bounds: The local nodes and the box around all, along the axes that have an extent.
        components: The unknowns at a node.
    """

    def __init__(self, model: FineModel, mass: MassLike, name: str = "mass") -> None:
        self.model = model
        self.comm = model.comm
        self.dofs = dofs = model.dofs
        self.free = ~model.fixed
        self.components = math.prod(model.view.shape) if model.is_nodal else 1
        self._given = mass, name
        bounds = bounding_box(self.comm, model.nodes)
        axes = axes_of(bounds) if np.ptp(bounds, axis=0).any() else np.arange(1)
        self.x, self.bounds = np.ascontiguousarray(model.nodes[:, axes]), bounds[:, axes]
        self.bounds[1] += self.bounds[0] == self.bounds[1]

        if is_number := isinstance(mass, numbers.Real):
            require_number(f"The {name}", mass, positive=True)
        self._forms: list[ufl.Form] = []
        self.stiffness, self.mass = self._from_voxels(mass, name) or (
            model.stiffness_part(),
            model.mass_part(mass, name),
        )
        #: The owned diagonals.
        self.springs, self.masses = (dofs.summed(m.diagonal()) for m in (self.stiffness, self.mass))
        # A bore of finite volumes has no mass, and nor has the inside of a wall.
        self._counted = self.free[: dofs.owned] & (self.masses > 0)
        if not is_number and self.is_negative_somewhere(self.mass):
            raise InputError(f"The {name} must be positive, and is negative somewhere.")
        if total(self.comm, not (self.springs[self._counted] > 0).all()):
            raise IndefiniteError
        self.size = int(total(self.comm, self._counted.sum()))
        if self.size == 0:
            raise InputError(f"No free unknown has a {name}, so nothing can vibrate.")
        self._ratios = self.springs[self._counted] / self.masses[self._counted]
        self.shift = _SHIFT * float(
            np.exp(total(self.comm, np.log(self._ratios).sum()) / self.size)
        )

    def _read(self, form: ufl.Form) -> Voxels | None:
        assert isinstance(self.model, FormModel)
        reader = voxels_of(self.model.problem.statement.with_form(form))
        return reader.confirmed() if reader else None

    def _from_voxels(self, mass: MassLike, name: str) -> tuple[Sparse, Sparse] | None:
        """Return K and M if both forms fit those, which takes a fifth of DOLFINx's time."""
        model = self.model
        if not isinstance(model, FormModel) or not voxels_of(model.problem.statement):
            return None
        forms = [model.problem.statement.given_form, model.form_for(mass, name)]
        found = [self._read(form) if isinstance(form, ufl.Form) else None for form in forms]
        if found[0] is None or found[1] is None or total(self.comm, found[0].diagonal.sum()) < 0:
            return None
        self._forms = forms
        return found[0].part(), found[1].part()

    def on_voxels(self, shift: float) -> Voxels | None:
        """Return K + shift·M on those, if it fits."""
        if not self._forms:
            return None
        stiffness, mass = self._forms
        mesh = stiffness.arguments()[0].ufl_function_space().mesh
        return self._read(stiffness + dolfinx.fem.Constant(mesh, shift) * mass)

    def shifted(self, shift: float) -> Sparse:
        """Return this rank's part of K + shift·M. Not collective."""
        return self.stiffness + shift * self.mass

    def is_negative_somewhere(self, matrix: Sparse) -> bool:
        """Tell whether a matrix that is like a mass has a negative eigenvalue."""
        dofs = self.dofs
        diagonal = dofs.summed(matrix.diagonal()) * self.free[: dofs.owned]
        if total(self.comm, (diagonal < 0).any()):
            return True
        # Lanczos's method on D^-½ A D^-½, whose few clusters of eigenvalues it finds at once.
        scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        x, before = self.irregular(1)[:, 0] * (diagonal > 0), 0.0 * scale
        along, across = list[float](), list[float]()
        while len(along) < _STEPS and (size := float(np.sqrt(total(self.comm, x @ x)))) > 1e-7:
            x = x / size
            image = scale * dofs.summed_in_place(matrix @ dofs.with_ghosts(scale * x))
            along.append(float(total(self.comm, x @ image)))
            across.append(size)
            x, before = image - along[-1] * x - size * before, x
        return bool(along) and scipy.linalg.eigvalsh_tridiagonal(along, across[1:])[0] < -1e-8

    def shifted_times(self, shift: float, values: Array) -> Array:
        """Return this rank's part of (K + shift·M) u. Not collective."""
        return self.stiffness @ values + shift * (self.mass @ values)  # type: ignore[no-any-return]

    def norm(self, values: Array) -> float:
        """Return that of a real or complex function, in the mass."""
        return float(np.sqrt(total(self.comm, np.vdot(values, self.mass @ values).real)))

    def irregular(self, count: int, seed: int = 0) -> Array:
        """Return owned columns of noise, which the number of ranks does not change."""
        owned = self.dofs.owned
        keys = keys_of(self.bounds, self.x[: owned // self.components])
        values = irregular(keys + 7919 * seed, self.components * count).reshape(owned, count)
        return (values - 1.5) * self.free[:owned, None]  # type: ignore[no-any-return]

    def white_loads(self, count: int) -> Array:
        """Return this rank's part of loads that excite all modes about alike."""
        return self.dofs.as_parts(np.sqrt(np.abs(self.masses))[:, None] * self.irregular(count))

    @functools.cached_property
    def most_round_off(self) -> float:
        """More than the `round_off` of any mode."""
        return 10 * _ROUND_OFF * self.highest_ratio

    @functools.cached_property
    def highest_ratio(self) -> float:
        """The largest Kᵢᵢ/Mᵢᵢ."""
        return float(self.comm.allreduce(self._ratios.max(initial=0.0), op=MPI.MAX))

    def round_off(self, mode: Array) -> float:
        """Return what rounding leaves of the eigenvalue of a mode with unit mass."""
        own = mode[: self.dofs.owned]
        return _ROUND_OFF * float(total(self.comm, own**2 @ self.springs))

    # The spectrum --------------------------------------------------------------------------------

    @property
    def low_eigenvalue(self) -> float:
        """About the size of a low eigenvalue: the least Kᵢᵢ/Mᵢᵢ, times (h/length)²."""
        active = self.model.active_dofs[: self.dofs.owned][self._counted]
        least = self.comm.allreduce(self._ratios[active].min(initial=np.inf), op=MPI.MIN)
        return float(least / 10 / self.dofs.global_size ** (2 / self.model.dim))

    def count_below(self, value: float) -> int:
        """Count the eigenvalues below a value by Sylvester's law."""
        return self.plan.factor(value, keep=False).negative

    def guess_below(self, value: float) -> int:
        """Guess that by Weyl's."""
        shares = np.minimum(1.0, 0.7 * (value / self._ratios) ** (self.x.shape[1] / 2))
        return int(total(self.comm, shares.sum()))

    @property
    def suits_hats(self) -> bool:
        """Whether the unknowns are values at points, and nearly all have a mass."""
        return self.model.is_nodal and self.size >= _WITH_MASS * self.model.free_size

    @property
    def is_rough(self) -> bool:
        """Whether the diagonal of K varies far more than the cells do."""
        logarithms = np.log(self._ratios)
        mean, square = total(self.comm, [logarithms.sum(), logarithms @ logarithms]) / self.size
        return bool(square - mean**2 > 1)

    @functools.cached_property
    def estimates(self) -> costs.VibrationCosts:
        """Those on the busiest rank."""
        sizes = self.dofs.size, self.stiffness.nnz, self.plan.fronts.panels[-1]
        unknowns, entries, factor = np.max(self.comm.allgather(sizes), axis=0).tolist()
        return costs.VibrationCosts(unknowns, entries, self.plan.flops, factor)

    # The matrices in other forms -----------------------------------------------------------------

    @functools.cached_property
    def dissection(self) -> Dissection:
        """The order in which K - σM is eliminated."""
        return Dissection(self.dofs, self.stiffness, self.mass, self.free, self.x, self.components)

    @functools.cached_property
    def plan(self) -> Plan:
        """The plan of that with no loads."""
        return self.dissection.plan(scipy.sparse.csr_array((self.dofs.size, 0)))

    @property
    def can_factorise(self) -> bool:
        """Whether the memory holds a factor, and it takes a reasonable time."""
        room = costs.MEMORY_SHARE * memory_per_rank(self.comm)
        return self.plan.nbytes <= room and self.plan.flops <= costs.MOST_FLOPS

    def most_modes(self, vectors: int = 1, *, any_share: bool = False) -> int:
        """Return how many modes pay, or else can be had, if each needs so many vectors."""
        most = costs.most_modes(self.comm, self.model.free_size, vectors)
        return min(most, self.size if any_share else int(costs.SHARE_OF_MODES * self.size))

    def positive_factor(self, plan: Plan, least: float = 0.0) -> tuple[Factor, float]:
        """Return a factor of K + τM, and τ: the `shift` or the `least`, or what round-off needs."""
        shift = max(self.shift, least)
        while (factor := plan.factor(-shift, keep=True)).negative:
            del factor
            if shift > self.most_round_off:
                raise IndefiniteError
            shift *= 100
        return factor, shift

    def stiffness_rows(self) -> Sparse:
        """Return the owned rows of K. Those of fixed unknowns have their diagonal alone."""
        return regular_rows(self.dofs, self.stiffness, self.model.fixed)

    def rows_of(self, part: Sparse) -> Sparse:
        """Return the owned rows of a mass or a damping. Those of fixed unknowns are empty."""
        return free_rows(self.dofs, part, self.model.fixed)

    def mass_in(self, model: FineModel) -> Operator:
        """Return M in shares, for a model of the same problem that has coarse cells."""
        return model.storage(*self._given).mass
