"""The terms on Γ for a user's form, on a space that Γ cuts in two.

DOLFINx assembles the user's own integrals. A bilinear form gets one more, which is zero and only
makes room for the pairs of cells at Γ. The true terms come from the UFL forms in `ipcdg/forms.py`,
with the material that `material.py` derives, and whoever assembles a `CoupledForm` adds them.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.mesh.split import SplitMesh, is_lagrange
from felod_dolfinx.models.form import measures
from felod_dolfinx.models.form.material import Sampler, order_of, with_bound
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import CoupledForm, Statement
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.models.ipcdg.facets import Pairs, fine_forms
from felod_dolfinx.models.ipcdg.forms import Body, Forms, Material, Penalty
from felod_dolfinx.runtime.arrays import Array, label_rows, unrolled
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, rank_ranges, total

#: The matrices of a chunk of cells or of pieces have about so many entries.
_CHUNK = 2**23


def _refusal(reason: str) -> InputError:
    return InputError(
        f"The terms on Γ cannot be derived from a form that {reason}. They need a UFL form in u "
        "and its gradient, on one space from function_space of the TwoScaleMesh."
    )


def _chunks(count: int, entries: int) -> Iterator[slice]:
    step = _CHUNK // entries + 1
    return (slice(start, start + step) for start in range(0, count, step))


class PenaltyCoupling:
    """What the forms on one space share. The constructor and the methods are collective.

    Args:
        statement: The problem, whose forms are not compiled yet.
        penalty: The kind of the terms.

    Attributes:
        pairs: The pairs of cells that meet on Γ, as rows (cell, facet, cell, facet) with Ω₁ first.
        unknowns: The local unknowns of each pair.
    """

    def __init__(self, statement: Statement, penalty: Penalty) -> None:
        self._statement, self._penalty = weakref.proxy(statement), penalty
        self._comm, self._space = statement.comm, statement.space
        self._mesh: SplitMesh = statement.space.mesh
        self._is_lagrange = not statement.outside and is_lagrange(self._space)
        dofmap, cut = self._space.dofmap, self._mesh.interface
        self.dofs = LocalIndex.of_map(self._comm, dofmap.index_map, dofmap.index_map_bs)
        rows = np.stack([cut.cells, cut.facets], axis=2).reshape(-1, 4)
        self._pair_of = label_rows(rows)[0]
        self.pairs = rows[np.unique(self._pair_of, return_index=True)[1]]
        both = unrolled(dofmap.list[self.pairs[:, ::2].ravel()], dofmap.bs)
        self.unknowns = both.reshape(len(self.pairs), 2 * both.shape[1])

        # The owner of a cell at Γ finds its material, and sends it to the ranks that have the cell.
        self._on_interface = self._mesh.facets_on_interface()
        index, at_interface = self._mesh.cell_index, self._on_interface.any(axis=1)
        self._cells = np.flatnonzero(at_interface)
        self._owned = self._cells[self._cells < index.owned]
        ranges = rank_ranges(self._comm, len(self._owned))
        numbers = ranges[self._comm.rank] + np.cumsum(at_interface[: index.owned]) - 1
        self._halo = Halo(self._comm, ranges, index.with_ghosts(numbers)[self._cells])

    # Compiling -----------------------------------------------------------------------------------

    def compile(self, forms: Any, compile_plain: Callable[[Any], Any], *, is_own: bool) -> Any:
        """Compile forms with their terms on Γ. Those that are the problem's own must be in UFL."""
        if isinstance(forms, Sequence):
            return [self.compile(each, compile_plain, is_own=is_own) for each in forms]
        if isinstance(forms, dolfinx.fem.Form) and is_own:
            raise _refusal("is compiled")
        if not isinstance(forms, ufl.Form):
            return compile_plain(forms)
        if forms.integrals_by_type("interior_facet"):
            raise _refusal("has integrals over interior facets")
        if forms.ufl_domains() != (self._mesh.ufl_domain(),):
            raise _refusal("is integrated over another mesh")
        plain, order = self._off_interface(forms), order_of(forms)
        if order == 0:
            return compile_plain(plain)
        if order > 1 or not self._is_lagrange:
            raise _refusal("has second derivatives" if order > 1 else "is on another kind of space")
        sampler = Sampler(forms, self._owned, self._statement.entity_maps)
        if len(forms.arguments()) == 1:
            return CoupledForm(compile_plain(plain), LoadTerms(self, sampler))
        if "C" not in sampler.shapes:
            raise _refusal("has no term in both gradients")
        v, u = forms.arguments()
        dS = ufl.dS(0, subdomain_data=[(0, self.pairs.astype(np.int32).ravel())], degree=0)
        zero = dolfinx.fem.Constant(self._mesh, 0.0)
        compiled = compile_plain(plain + zero * ufl.inner(u("+"), v("-")) * dS)
        return CoupledForm(compiled, MatrixTerms(self, sampler, compiled))

    def _off_interface(self, form: ufl.Form) -> ufl.Form:
        """Take Γ out of a form's ds. To DOLFINx, meshes that do not match have a boundary there."""
        if self._mesh.matches:
            return form
        parts = measures.parts_of(form, self._mesh, "exterior_facet")
        outer = measures.form_of(
            (terms, rows[~self._on_interface[*rows.T]]) for terms, rows in parts
        )
        others = [each for each in form.integrals() if each.integral_type() != "exterior_facet"]
        return ufl.Form(others) + outer

    def not_to_fix(self, conditions: Sequence[dolfinx.fem.DirichletBC]) -> Array:
        """Return the mask of the unknowns that conditions have only since Γ seems a boundary.

        A search for the boundary finds whole facets both of it and of Γ, and nothing else.
        """
        freed, held = np.zeros((2, self.dofs.size), dtype=bool)
        if self._mesh.matches or not self._is_lagrange:
            return freed
        dofmap, dim = self._space.dofmap, self._mesh.topology.dim
        closures = np.array(self._space.element.basix_element.entity_closure_dofs[dim - 1])
        rows = measures.entities_of(self._mesh, "exterior_facet")
        nodes, is_inner = (
            dofmap.list[rows[:, :1], closures[rows[:, 1]]],
            self._on_interface[*rows.T],
        )
        outer, inner = (unrolled(nodes[own], dofmap.bs) for own in (~is_inner, is_inner))
        x = self._space.tabulate_dof_coordinates()[nodes]  # Γ may touch the boundary at a vertex
        true = unrolled(nodes[self._mesh.are_on_boundary(rows[:, 0], x), None], dofmap.bs)
        on_outer, on_inner = map(self._marked, (np.append(true, outer), inner))
        for condition in conditions:
            fixed = self._marked(condition.dof_indices()[0])
            has_facets = [
                fixed[each].reshape(-1, closures.shape[1], dofmap.bs).all(axis=1).any()
                for each in (outer, inner)
            ]
            *has_facets, has_more = total(
                self._comm, [*has_facets, (fixed & ~on_outer & ~on_inner).any()]
            )
            is_search = all(has_facets) and not has_more
            freed |= fixed & ~on_outer & is_search
            held |= fixed & (on_outer | (not is_search))
        return freed & ~held

    def _marked(self, unknowns: Array) -> Array:
        return self.dofs.anywhere(np.bincount(unknowns.ravel(), minlength=self.dofs.size) > 0)

    # The terms -----------------------------------------------------------------------------------

    def material(self, sampler: Sampler, form: dolfinx.fem.Form | None = None) -> dict[str, Array]:
        """Return that of the local cells at Γ; for a compiled bilinear form, with its bound."""
        self._mesh.require_unmoved()
        material = sampler()
        if total(self._comm, not all(np.isfinite(each).all() for each in material.values())):
            raise InputError("A form is not finite at Γ. Check its coefficients.")
        if form is not None:
            element, corners = self._space.element.basix_element, self._mesh.corners_of(self._owned)
            matrices = np.nan_to_num(FormTerms(form, self._statement).on_cells(self._owned))
            material["bound"] = np.empty_like(material["C"][:, :1])
            for at in _chunks(len(corners), 4 * self.unknowns.shape[1] ** 2):
                own = {name: material[name][at] for name in sampler.shapes}
                for name, values in with_bound(element, corners[at], own, matrices[at]).items():
                    material[name][at] = values
        return {name: self._halo.fetch(values) for name, values in material.items()}

    def summed(self, terms: Callable[..., Array], material: Material, rank: int) -> Array:
        """Sum the `Pairs.matrices` or the `Pairs.vectors` of the pieces of each pair."""
        cut, width = self._mesh.interface, self.unknowns.shape[1]
        sums = np.zeros((len(self.pairs), *[width] * rank))
        with on_all_ranks(self._comm):
            for at in _chunks(
                len(cut.cells), 4 * width**rank + sum(v[:1].size for v in material.values())
            ):
                pairs = Pairs(self._mesh.corners_of(cut.cells[at]), cut.facets[at], cut.pieces[at])
                rows = np.searchsorted(self._cells, cut.cells[at])
                own = {name: values[rows] for name, values in material.items()}
                np.add.at(
                    sums,
                    self._pair_of[at],
                    terms(pairs, self._space.ufl_element(), own, self._penalty),
                )
        return sums

    def with_weights(self, load: Sampler) -> Material:
        """Return the material of a load, with the bound of a, by which its mean is weighed."""
        terms = (
            self._statement.a.on_interface if isinstance(self._statement.a, CoupledForm) else None
        )
        if terms is None:
            raise _refusal("has the gradient of v in L, and none in a")
        return self.material(load) | {"bound": terms.material()["bound"]}

    def forms(self) -> Forms:
        """Return the problem's UFL forms with their terms on Γ, at the present values."""
        statement, mesh, material = self._statement, self._mesh, {}
        for form in (statement.a, statement.L):
            for name, values in (
                form.on_interface.material().items() if isinstance(form, CoupledForm) else ()
            ):
                material[name] = np.zeros((mesh.cell_index.size, *values.shape[1:]))
                material[name][self._cells] = values
        if not material:
            raise InputError("The form a has no gradient, and so no terms on Γ.")
        a, L = (
            self._off_interface(each) if isinstance(each, ufl.Form) else None
            for each in (statement.given_form, statement.given_load)
        )
        return fine_forms(
            self._space, Body(mesh, mesh.inside, a, L), mesh.interface, material, self._penalty
        )


class MatrixTerms:
    """The terms on Γ of a bilinear form, kept while its values are. The methods are collective."""

    def __init__(self, coupling: PenaltyCoupling, sampler: Sampler, form: dolfinx.fem.Form) -> None:
        self.unknowns = coupling.unknowns
        self._coupling, self._sampler, self._form = coupling, sampler, form
        self._latest: tuple[Snapshot, Material] | None = None
        self._matrices: Array | None = None

    def material(self) -> Material:
        """Return that of the local cells at Γ."""
        coupling, latest = self._coupling, self._latest
        if latest is None or total(coupling.dofs.comm, not latest[0].is_current()):
            latest = Snapshot(self._form), coupling.material(self._sampler, self._form)
            self._latest, self._matrices = latest, None
        return latest[1]

    def values(self) -> Array:
        """Return the matrix of each pair."""
        material = self.material()
        if self._matrices is None:
            self._matrices = self._coupling.summed(Pairs.matrices, material, 2)
        return self._matrices


class LoadTerms:
    """The same for a linear form."""

    def __init__(self, coupling: PenaltyCoupling, sampler: Sampler) -> None:
        self.unknowns = coupling.unknowns
        self._coupling, self._sampler = coupling, sampler

    def material(self) -> Material:
        """Return that of the local cells at Γ."""
        return self._coupling.with_weights(self._sampler)

    def values(self) -> Array:
        """Return the vector of each pair."""
        return self._coupling.summed(Pairs.vectors, self.material(), 1)
