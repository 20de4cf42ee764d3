"""The IPCDG forms (2.5) and (2.6) of the paper, on the submeshes of Ω₁ and Ω₂."""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from felod_dolfinx.mesh.construct import cellwise_function
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import require_choice, require_number
from felod_dolfinx.runtime.jit import compiling

PRESETS = ("default", "paper")


@dataclass(frozen=True)
class Penalty:
    """The interface terms of a preset, with the penalty parameter γ₀."""

    preset: str = "default"
    gamma: float = 10.0

    def __post_init__(self) -> None:
        """Check the fields."""
        require_choice("preset", self.preset, PRESETS)
        require_number("penalty", self.gamma, positive=True)


def _interface_integrand(
    mesh: dolfinx.mesh.Mesh,
    A: Expr,
    trial: Sequence[Expr],
    test: Sequence[Expr],
    penalty: Penalty,
    shares: Array | None,
) -> Expr:
    """Return -{A∇u·n}[v] - [u]{A∇v·n} + σ[u][v] of (2.5), where "+" is Ω₁ and "-" is Ω₂."""
    n = ufl.FacetNormal(mesh)("+")
    gamma = dolfinx.fem.Constant(mesh, float(penalty.gamma))
    area = ufl.FacetArea(mesh)("+")
    if penalty.preset == "paper":
        # (2.6): σ = γ₀/h.
        area = area if shares is None else area / cellwise_function(mesh, shares)("+")
        w1 = w2 = 0.5
        sigma = gamma / (area if mesh.topology.dim == 2 else ufl.sqrt(2 * area))
    else:
        # With these weights and this σ the form is coercive for every A and every cell shape
        # once γ₀ > d + 1. For A = 1 on a square grid, σ is the paper's γ₀/h.
        k1, k2 = ufl.dot(A("+") * n, n), ufl.dot(A("-") * n, n)
        w1, w2 = k2 / (k1 + k2), k1 / (k1 + k2)
        volume = ufl.CellVolume(mesh)
        sigma = gamma * area * (w1**2 * k1 / volume("+") + w2**2 * k2 / volume("-"))

    def jump(v: Sequence[Expr]) -> Expr:
        return v[0]("+") - v[1]("-")

    def flux(v: Sequence[Expr]) -> Expr:
        return ufl.dot(w1 * (A * ufl.grad(v[0]))("+") + w2 * (A * ufl.grad(v[1]))("-"), n)

    return -flux(trial) * jump(test) - jump(trial) * flux(test) + sigma * jump(trial) * jump(test)


class Forms:
    """The UFL forms of the IPCDG problem on a mesh that is split into Ω₁ and Ω₂.

    Args:
        mesh: A fine mesh, or a part of one. It has the cells on both sides of its facets on Γ.
        inside: The mask of Ω₁ among the local cells.
        coefficient: One row for each local cell.
        penalty: The interface terms.
        cells: The cells to integrate over.
        facets: The facets to integrate over, as rows (cell, facet, cell, facet) with Ω₁ first.
        source: f on each local cell.
        shares: For each cell, which share of a true facet its facet on Γ is. Default: all of it.

    Attributes:
        submeshes: The meshes of Ω₁ and Ω₂. An empty one is left out, here and below.
        spaces: Their P1 spaces.
        entity_maps: What ``dolfinx.fem.form`` needs to compile the forms.
        a: The bilinear form, on the ``ufl.MixedFunctionSpace`` of `spaces`.
        L: The source's linear form, if a source is given.

    Note:
        The constructor and `assemble` are collective.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        inside: Array,
        coefficient: Array,
        penalty: Penalty,
        *,
        cells: Array,
        facets: Array,
        source: Array | None = None,
        shares: Array | None = None,
    ) -> None:
        self._mesh = mesh
        dim = mesh.topology.dim
        owned = mesh.topology.index_map(dim).size_local
        sides = [side for side in (inside, ~inside) if mesh.comm.allreduce(int(side[:owned].sum()))]
        self.submeshes = []
        self.entity_maps = []
        for side in sides:
            members = np.flatnonzero(side).astype(np.int32)
            submesh, cell_map, _, _ = dolfinx.mesh.create_submesh(mesh, dim, members)
            self.submeshes.append(submesh)
            self.entity_maps.append(cell_map)
        self.spaces = [dolfinx.fem.functionspace(part, ("Lagrange", 1)) for part in self.submeshes]
        mixed = ufl.MixedFunctionSpace(*self.spaces)
        trial, test = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)

        A = cellwise_function(mesh, as_tensors(coefficient, dim))
        domains = [(i, cells[side[cells]].astype(np.int32)) for i, side in enumerate(sides)]
        dx = ufl.Measure("dx", domain=mesh, subdomain_data=domains)
        terms = [ufl.inner(A * ufl.grad(u), ufl.grad(v)) for u, v in zip(trial, test, strict=True)]
        self.a: ufl.Form = sum(term * dx(i) for i, term in enumerate(terms))
        if len(sides) == 2:
            pairs = [(0, facets.astype(np.int32).ravel())]
            dS = ufl.Measure("dS", domain=mesh, subdomain_data=pairs)
            self.a += _interface_integrand(mesh, A, trial, test, penalty, shares) * dS(0)
        if source is not None:
            f = cellwise_function(mesh, source)
            self.L = sum(f * v * dx(i) for i, v in enumerate(test))

    def assemble(self, dofs: Array, size: int) -> Sparse:
        """Return this rank's part of the matrix of `a`, as a SciPy CSR matrix.

        Args:
            dofs: The row that each corner of each local cell of the mesh shall have.
            size: The number of rows.
        """
        rows = []
        for space, cell_map in zip(self.spaces, self.entity_maps, strict=True):
            local = space.dofmap.list
            parents = cell_map.sub_topology_to_topology(
                np.arange(len(local), dtype=np.int32), False
            )
            index_map = space.dofmap.index_map
            rows.append(np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32))
            rows[-1][local] = dofs[parents]
        with compiling(self._mesh.comm, self.a.signature()) as options:
            blocks = ufl.extract_blocks(self.a)
            compiled = dolfinx.fem.form(blocks, entity_maps=self.entity_maps, jit_options=options)
        result = scipy.sparse.csr_array((size, size))
        for i, j in np.ndindex(len(rows), len(rows)):
            block = dolfinx.fem.assemble_matrix(compiled[i][j])
            used = np.flatnonzero(block.data)
            at = np.repeat(rows[i], np.diff(block.indptr))[used], rows[j][block.indices[used]]
            result += scipy.sparse.csr_array((block.data[used], at), shape=(size, size))
        return result
