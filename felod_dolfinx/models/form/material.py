"""The material behind a user's form, by UFL's differentiation, on the cells at Γ.

The tensors are taken inside the cells, and fitted there by polynomials. So a coefficient that jumps
on Γ has on each side its own value, however it is written.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.core.expr import Expr

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.form import measures
from felod_dolfinx.models.ipcdg.forms import Material, material_element
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.jit import compiling

#: The temporaries of a chunk of cells have about so many entries.
_CHUNK = 2**22
#: θ is at most so many times that of a constant material, which keeps round-off small.
_MOST_THETA = 1e3
#: Each tensor of `Material` is the derivative by these: an argument's number, and its order.
_DERIVATIVES = {
    1: {"g": [(0, 1)]},
    2: {"C": [(0, 1), (1, 1)], "B": [(0, 1), (1, 0)], "D": [(0, 0), (1, 1)]},
}


def order_of(form: ufl.Form) -> int:
    """Return the highest order of the derivatives of a form's arguments in its cell integrals."""
    orders = [0]
    for integral in form.integrals_by_type("cell"):
        for each in extract_type(expand_derivatives(integral.integrand()), ufl.classes.Grad):
            order = 0
            while isinstance(each, ufl.classes.Grad):
                each, order = each.ufl_operands[0], order + 1
            orders.append(order * isinstance(each, ufl.Argument))
    return max(orders)


def tensors_of(
    integrand: Expr, arguments: tuple[ufl.Argument, ...], wanted: Mapping[str, Any]
) -> Iterator[tuple[str, Expr]]:
    """Take derivatives that are named as in `_DERIVATIVES`, and give those that are not zero."""
    mesh = arguments[0].ufl_function_space().mesh
    jets = {(w.number(), k): each for w in arguments for k, each in enumerate([w, ufl.grad(w)])}
    variables = {
        key: ufl.variable(dolfinx.fem.Constant(mesh, np.zeros(each.ufl_shape)))
        for key, each in jets.items()
    }
    in_gradients = expand_derivatives(integrand)  # div, curl and the like become grad
    density = ufl.replace(in_gradients, {each: variables[key] for key, each in jets.items()})
    for name, keys in wanted.items():
        tensor = density
        for key in keys:
            tensor = expand_derivatives(ufl.diff(tensor, variables[key]))
        if not isinstance(tensor, ufl.classes.Zero):
            yield name, dolfinx.fem.Constant(mesh, 1.0) * tensor  # numbers alone have no mesh


def _rule(tensor: Expr, space: dolfinx.fem.FunctionSpace) -> tuple[int, Array, Array]:
    """Return the degree of the polynomials for a tensor, and the points and weights to fit them."""
    for each in ufl.algorithms.extract_coefficients(tensor):
        if (element := each.ufl_element()).is_quadrature:  # it has values at its own points alone
            return element.degree // 2, *element.custom_quadrature()
    own = space.ufl_element().degree
    degree = min(estimate_total_polynomial_degree(tensor), own + 1)
    kind = basix.QuadratureType.gauss_jacobi  # its points lie inside, and its weights are positive
    return degree, *basix.make_quadrature(space.mesh.basix_cell(), 2 * max(degree, own - 1), kind)


class Sampler:
    """Gives the `Material` of a linear or bilinear form at its present values.

    Args:
        form: The form.
        cells: The ascending owned cells on which it is wanted.
        entity_maps: Those to the meshes of its coefficients.

    Attributes:
        shapes: That of each tensor that the form has, on a cell.

    Note:
        The constructor is collective.
    """

    def __init__(self, form: ufl.Form, cells: Array, entity_maps: list[Any]) -> None:
        space = form.arguments()[0].ufl_function_space()
        self._mesh, self._cells = space.mesh, cells
        dim, n = self._mesh.topology.dim, space.dofmap.bs
        wanted = _DERIVATIVES[len(form.arguments())]
        found = [
            (name, tensor, _rule(tensor, space), np.flatnonzero(np.isin(cells, rows)))
            for integrals, rows in measures.parts_of(form, self._mesh, "cell")
            for each in integrals
            for name, tensor in tensors_of(each.integrand(), form.arguments(), wanted)
        ]
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._terms = []
        for name, tensor, (degree, points, weights), at in found:
            highest = max(rule[0] for other, _, rule, _ in found if other == name)
            own, shared = (
                material_element(dim, math.comb(k + dim, dim)).basix_element
                for k in (degree, highest)
            )
            keys = wanted[name]
            self.shapes[name] = shared.dim, *(size for _, k in keys for size in (n, dim)[: k + 1])
            # The L² projection in that rule, as values at the nodes that all terms share.
            table = own.tabulate(0, points)[0, :, :, 0]
            fit = np.linalg.solve(table.T * weights @ table, table.T * weights)
            with compiling(self._mesh.comm) as options:
                compiled = dolfinx.fem.Expression(
                    tensor, points, self._mesh.comm, jit_options=options, entity_maps=entity_maps
                )
            self._terms.append(
                (name, compiled, own.tabulate(0, shared.points)[0, :, :, 0] @ fit, at)
            )

    def __call__(self) -> dict[str, Array]:
        """Return it on those cells."""
        material = {
            name: np.zeros((len(self._cells), *shape)) for name, shape in self.shapes.items()
        }
        for name, compiled, fit, at in self._terms:
            step = _CHUNK // (fit.shape[1] * compiled.value_size) + 1
            for part in np.split(at, range(step, len(at), step)) if len(at) else ():
                values = compiled.eval(self._mesh, self._cells[part])
                values = fit @ values.reshape(len(part), fit.shape[1], -1)
                material[name][part] += values.reshape(len(part), *self.shapes[name])
        return material


def _inverse_root(matrices: Array) -> Array:
    """Return Z with Zᵀ |M| Z = 1 for symmetric matrices M, but for rows that are zero."""
    diagonal = np.abs(np.einsum("cii->ci", matrices))
    scale = np.divide(1.0, np.sqrt(diagonal), out=0 * diagonal, where=diagonal > 0)[:, :, None]
    values, axes = np.linalg.eigh(scale * (matrices + matrices.mT) / 2 * scale.mT)
    return scale * axes / np.sqrt(np.abs(values).clip(1e-14))[:, None]  # type: ignore[no-any-return]


def _on_facets(
    element: Any, material: Material
) -> Iterator[tuple[Array, Array, Mapping[str, Array]]]:
    """Give for each facet the roots of weights that sum to one, and bases at their points."""
    dim = len(basix.topology(element.cell_type)) - 1
    own = {name: material_element(dim, each.shape[1]) for name, each in material.items()}
    degree = element.degree + max(each.degree for each in own.values())
    facet = basix.cell.subentity_types(element.cell_type)[dim - 1][0]
    points, weights = basix.make_quadrature(facet, 2 * degree, basix.QuadratureType.gauss_jacobi)
    for opposite in range(dim + 1):
        corners = np.delete(basix.geometry(element.cell_type), opposite, axis=0)
        x = corners[0] + points @ (corners[1:] - corners[0])
        tables = {name: each.basix_element.tabulate(0, x)[0, :, :, 0] for name, each in own.items()}
        yield np.sqrt(weights / weights.sum()), element.tabulate(1, x)[..., 0], tables


def with_bound(element: Any, corners: Array, material: Material, matrices: Array) -> Material:
    """Add the bound Ĉ = θ C̄ to the material of some cells t, where C̄ is the mean of C.

    On each facet F, with K = n·C̄·n, θ is at least the largest eigenvalue of

        |t| / |F| ⟨K⁻¹ σ(v) n, σ(w) n⟩_F = θ a_t(v, w).

    At degree p a constant C needs p (p + d - 1) / d, by Warburton and Hesthaven. No cell gets less.
    One that a jump of C cuts through may need the whole contrast. Its flux has no meaning, and is
    scaled down until the largest θ will do.

    Args:
        element: Basix's scalar element.
        corners: Those of the cells.
        material: Theirs.
        matrices: Their a_t, as the form's own quadrature gives them.
    """
    dim = corners.shape[2]
    own = material_element(dim, material["C"].shape[1]).basix_element
    points, weights = basix.make_quadrature(element.cell_type, own.degree)
    means = weights @ own.tabulate(0, points)[0, :, :, 0] / weights.sum()
    mean = np.einsum("k,ck...->c...", means, material["C"])
    slopes, modes = simplex.gradients(corners), _inverse_root(matrices)
    least = element.degree * (element.degree + dim - 1) / dim
    theta = np.full(len(corners), least)

    for opposite, (roots, basis, tables) in enumerate(_on_facets(element, material)):
        n = slopes[:, opposite] / np.linalg.norm(slopes[:, opposite], axis=1, keepdims=True)
        normal = {
            name: np.einsum(
                "qk,cka...->cqa...", tables[name], np.einsum("ci,ckai...->cka...", n, each)
            )
            for name, each in material.items()
            if name != "D"
        }
        # σ(φ) n at the facet's points, for each basis function φ.
        gradients = np.einsum("rqp,crj->cqpj", basis[1:], slopes[:, 1:])
        fluxes = np.einsum("cqabj,cqpj->cqapb", normal["C"], gradients)
        if "B" in normal:
            fluxes += np.einsum("cqab,qp->cqapb", normal["B"], basis[0])
        scale = _inverse_root(np.einsum("ci,caibj,cj->cab", n, mean, n))
        fluxes = roots[:, None, None] * scale.mT[:, None] @ fluxes.reshape(*fluxes.shape[:3], -1)
        largest = np.linalg.norm(fluxes.reshape(len(n), -1, modes.shape[1]) @ modes, 2, axis=(1, 2))
        theta = np.maximum(theta, simplex.volumes(corners) * largest**2)

    bounded = theta.clip(max=_MOST_THETA * least)
    scaled = {name: (np.sqrt(bounded / theta) * each.T).T for name, each in material.items()}
    return scaled | {"bound": (bounded * mean.T).T[:, None]}
