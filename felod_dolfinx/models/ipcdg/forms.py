"""The IPCDG forms (2.5) and (2.6) of the paper, for any flux, on the submeshes of Ω₁ and Ω₂."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from felod_dolfinx.mesh.construct import Submesh, cellwise_function
from felod_dolfinx.models.form import measures
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import require_choice, require_number
from felod_dolfinx.runtime.jit import compiling

PRESETS = ("default", "paper")
#: Tensors as polynomials on cells, indexed by the cell, the node of DG's element, and the entry.
#: They are those of an integrand ∇v : (C ∇u + B u) + (D v) : ∇u + ... and of a load g : ∇v + ...:
#: "C", "B", "D", "g", and the constant "bound" Ĉ of the penalty. One that is absent is zero.
type Material = Mapping[str, Array]


@dataclass(frozen=True)
class Penalty:
    """The interface terms of a preset, with the penalty parameter γ₀."""

    preset: str = "default"
    gamma: float = 10.0

    def __post_init__(self) -> None:
        """Check the fields."""
        require_choice("preset", self.preset, PRESETS)
        require_number("penalty", self.gamma, positive=True)


def diffusion_material(coefficient: Array, dim: int) -> Material:
    """Return that of A∇u·∇v, given a row of A for each cell."""
    tensors = as_tensors(coefficient, dim).reshape(-1, 1, 1, dim, 1, dim)
    return {"C": tensors, "bound": tensors}


def material_element(dim: int, nodes: int, shape: tuple[int, ...] | None = None) -> Any:
    """Return the DG element on simplices that has so many nodes."""
    degree = next(k for k in range(nodes) if math.comb(k + dim, dim) == nodes)
    return basix.ufl.element("DG", ("triangle", "tetrahedron")[dim - 2], degree, shape=shape)


def _function(mesh: dolfinx.mesh.Mesh, values: Array) -> dolfinx.fem.Function:
    element = material_element(mesh.topology.dim, values.shape[1], values.shape[2:])
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.x.array.reshape(-1, *values.shape[2:])[function.function_space.dofmap.list] = values
    return function


@dataclass(frozen=True)
class Seam:
    """A mesh on which the terms on Γ are stated: its cells on the two sides of Γ match.

    Attributes:
        mesh: The mesh.
        inside: The mask of Ω₁ among its local cells.
        facets: Those on Γ, as rows (cell, facet, cell, facet) with Ω₁ first.
        material: That of each local cell.
        penalty: The kind of the terms.
        shares: For each cell, which share of a true facet its facet on Γ is. Default: all of it.
    """

    mesh: dolfinx.mesh.Mesh
    inside: Array
    facets: Array
    material: Material
    penalty: Penalty
    shares: Array | None = None


def interface_terms(
    seam: Seam, trial: Sequence[Expr], test: Sequence[Expr]
) -> tuple[ufl.Form, ufl.Form]:
    """Return the terms on Γ of a and of L, where "+" is Ω₁ and "-" is Ω₂.

    With the flux σ(u) = C ∇u + B u and its adjoint σ*(v) = Cᵀ ∇v + D v, they are

        -⟨{σ(u) n}, [v]⟩ - ⟨[u], {σ*(v) n}⟩ + ⟨S [u], [v]⟩    and    -⟨{g n}, [v]⟩.
    """
    mesh, penalty = seam.mesh, seam.penalty
    known = {name: _function(mesh, values) for name, values in seam.material.items()}
    u, v = ([w if w.ufl_shape else ufl.as_vector([w]) for w in each] for each in (trial, test))
    n, area, volume = ufl.FacetNormal(mesh)("+"), ufl.FacetArea(mesh)("+"), ufl.CellVolume(mesh)
    gamma = dolfinx.fem.Constant(mesh, float(penalty.gamma))
    a, b, i, j = ufl.indices(4)

    if penalty.preset == "paper":
        # (2.6): S = γ₀/h.
        area = area if seam.shares is None else area / cellwise_function(mesh, seam.shares)("+")
        w1 = w2 = 0.5
        S = gamma / (area if mesh.topology.dim == 2 else ufl.sqrt(2 * area))
    else:
        # On a facet F of a cell t, ⟨K⁻¹ σ(v) n, σ(v) n⟩_F ≤ |F| / |t| a_t(v, v) with K = n·Ĉ·n. So
        # the form is coercive once γ₀ > d + 1. For P1 and A = 1 on a square grid, S is γ₀/h.
        K1, K2 = (ufl.as_matrix(n[i] * known["bound"](s)[a, i, b, j] * n[j], (a, b)) for s in "+-")
        k1, k2 = (sum(K[c, c] for c in range(len(u[0]))) for K in (K1, K2))
        w1, w2 = (ufl.conditional(ufl.eq(k1 + k2, 0), 0.5, k / (k1 + k2)) for k in (k2, k1))
        S = gamma * area * (w1**2 * K1 / volume("+") + w2**2 * K2 / volume("-"))

    def flux(u: Expr) -> Expr:
        part = ufl.as_matrix(known["C"][a, i, b, j] * ufl.grad(u)[b, j], (a, i))
        return part + ufl.dot(known["B"], u) if "B" in known else part

    def adjoint_flux(v: Expr) -> Expr:
        part = ufl.as_matrix(known["C"][a, i, b, j] * ufl.grad(v)[a, i], (b, j))
        return part + ufl.dot(v, known["D"]) if "D" in known else part

    def mean(inner: Expr, outer: Expr) -> Expr:
        return ufl.dot(w1 * inner("+") + w2 * outer("-"), n)

    jump_u, jump_v = u[0]("+") - u[1]("-"), v[0]("+") - v[1]("-")
    dS = ufl.Measure("dS", mesh, subdomain_data=[(0, seam.facets.astype(np.int32).ravel())])(0)
    of_a = of_load = ufl.Form([])
    if "C" in known:
        consistency = ufl.dot(mean(*map(flux, u)), jump_v)
        symmetry = ufl.dot(jump_u, mean(*map(adjoint_flux, v)))
        of_a = (ufl.dot(S * jump_u, jump_v) - consistency - symmetry) * dS
    if "g" in known:
        of_load = -ufl.dot(mean(known["g"], known["g"]), jump_v) * dS
    return of_a, of_load


@dataclass(frozen=True)
class Body:
    """Ordinary forms on a mesh that is split into Ω₁ and Ω₂; None is zero."""

    mesh: dolfinx.mesh.Mesh
    inside: Array
    a: ufl.Form | None = None
    L: ufl.Form | None = None


def diffusion_body(
    mesh: dolfinx.mesh.Mesh, inside: Array, coefficient: Array, source: Array | None = None
) -> Body:
    """Return (A∇u, ∇v) and (f, v) for P1, given A and f on each local cell."""
    space = ufl.FunctionSpace(mesh.ufl_domain(), linear_element(mesh.topology.dim))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    A = cellwise_function(mesh, as_tensors(coefficient, mesh.topology.dim))
    load = None if source is None else cellwise_function(mesh, source) * v * ufl.dx
    return Body(mesh, inside, ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx, load)


def linear_element(dim: int) -> Any:
    """Return the element of a diffusion problem."""
    return basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1)


class Forms:
    """The UFL forms of the IPCDG problem.

    Args:
        element: That of the unknown.
        body: The forms without the terms on Γ.
        seam: Where those are stated: on the same mesh, or on one of their own.

    Attributes:
        submeshes: The meshes of Ω₁ and Ω₂. An empty one is left out, here and below. If they do
            not match on Γ, two more follow with the pairs of cells that do.
        spaces: Their spaces.
        entity_maps: What ``dolfinx.fem.form`` needs to compile the forms.
        a, L: The forms, on the ``ufl.MixedFunctionSpace`` of `spaces`.
        embeddings: For each space, the SciPy matrix E from the fine space's local unknowns to its
            own. With the blocks of `a`, this rank's part of the fine matrix is Σ Eᵢᵀ Aᵢⱼ Eⱼ.

    Note:
        The constructor and the methods are collective.
    """

    embeddings: list[Sparse]

    def __init__(self, element: Any, body: Body, seam: Seam | None) -> None:
        self._comm, self._body = body.mesh.comm, body
        wholes: list[Body | Seam] = (
            [body] if seam is None or seam.mesh is body.mesh else [body, seam]
        )
        sides = [(each.mesh, side) for each in wholes for side in (each.inside, ~each.inside)]
        sides = [(mesh, side) for mesh, side in sides if self._comm.allreduce(int(side.sum()))]
        self._sides = [side for mesh, side in sides if mesh is body.mesh]
        self.submeshes = [Submesh(mesh, side) for mesh, side in sides]
        self.entity_maps = [each.entity_map for each in self.submeshes]
        self.spaces = [dolfinx.fem.functionspace(each, element) for each in self.submeshes]
        mixed = ufl.MixedFunctionSpace(*self.spaces)
        self._arguments = test, trial = ufl.TestFunctions(mixed), ufl.TrialFunctions(mixed)
        self.a, self.L = self._on_sides(body.a), self._on_sides(body.L)
        if seam is not None and len(sides) > 1:
            of_a, of_load = interface_terms(seam, trial[-2:], test[-2:])
            self.a, self.L = self.a + of_a, self.L + of_load

    def _on_sides(self, form: ufl.Form | None) -> ufl.Form:
        """State a form once for each side, on its cells and with its functions."""
        if not isinstance(form, ufl.Form):
            return ufl.Form([])
        parts, given = list(measures.parts_of(form, self._body.mesh)), form.arguments()

        def with_own_functions(number: int, integrand: Expr) -> Expr:
            side = number // len(parts)
            return ufl.replace(integrand, {w: self._arguments[w.number()][side] for w in given})

        cut = [(terms, rows[side[rows[:, 0]]]) for side in self._sides for terms, rows in parts]
        return measures.form_of(cut, with_own_functions)

    def compiled(self, form: ufl.Form) -> Any:
        """Compile the blocks of `a` or of `L`."""
        with compiling(self._comm, form.signature()) as options:
            blocks = ufl.extract_blocks(form)
            return dolfinx.fem.form(blocks, entity_maps=self.entity_maps, jit_options=options)

    def parents(self, number: int) -> Array:
        """Return the cell that each cell of a submesh is in its whole mesh. Not collective."""
        cells = np.arange(len(self.spaces[number].dofmap.list), dtype=np.int32)
        return self.entity_maps[number].sub_topology_to_topology(cells, False)  # type: ignore[no-any-return]

    def assemble(self, dofs: Array, size: int) -> Sparse:
        """Return this rank's part of the matrix of a scalar `a` on one mesh, as a CSR matrix.

        Args:
            dofs: The row that each node of each local cell of the mesh shall have.
            size: The number of rows.
        """
        rows = []
        for number, space in enumerate(self.spaces):
            index_map = space.dofmap.index_map
            rows.append(np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32))
            rows[-1][space.dofmap.list] = dofs[self.parents(number)]
        result, compiled = scipy.sparse.csr_array((size, size)), self.compiled(self.a)
        for i, j in np.ndindex(len(rows), len(rows)):
            block = dolfinx.fem.assemble_matrix(compiled[i][j])
            used = np.flatnonzero(block.data)
            at = np.repeat(rows[i], np.diff(block.indptr))[used], rows[j][block.indices[used]]
            result += scipy.sparse.csr_array((block.data[used], at), shape=(size, size))
        return result


def diffusion_forms(body: Body, coefficient: Array, facets: Array, penalty: Penalty) -> Forms:
    """Return those of a `diffusion_body` whose cells match on Γ."""
    dim = body.mesh.topology.dim
    material = diffusion_material(coefficient, dim)
    return Forms(linear_element(dim), body, Seam(body.mesh, body.inside, facets, material, penalty))
