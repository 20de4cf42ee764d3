"""The cells and facets that the integrals of a UFL form run over, and forms on fewer of them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

NO_TAGS = "A measure of the form has a tag but no subdomain_data. Add that."
#: Integrals of one kind, and this rank's entities for them: a row (cell, local entity, ...) each.
type Part = tuple[list[ufl.Integral], Array]


def entities_of(mesh: dolfinx.mesh.Mesh, kind: str, tags: Any = None, data: Any = None) -> Array:
    """Return the rows of a kind of integral, with some tags or everywhere. Collective."""
    topology, dim, which = mesh.topology, mesh.topology.dim, dolfinx.fem.IntegralType[kind]
    if tags is not None:
        found = dolfinx.fem.forms.get_integration_domains(which, data, tags)
        rows = np.concatenate([[], *(np.ravel(each) for tag, each in found if tag in tags)])
    else:
        own = {"cell": dim, "exterior_facet": dim - 1, "ridge": dim - 2, "vertex": 0}[kind]
        topology.create_connectivity(own, dim)
        topology.create_connectivity(dim, own)
        every = np.arange(topology.index_map(own).size_local, dtype=np.int32)
        if kind == "exterior_facet":
            every = dolfinx.mesh.exterior_facet_indices(topology)
        rows = dolfinx.fem.compute_integration_domains(which, topology, every)
    return np.asarray(rows, dtype=np.int32).reshape(-1, 1 if kind == "cell" else 2)


def parts_of(form: ufl.Form, mesh: dolfinx.mesh.Mesh, kind: str | None = None) -> Iterator[Part]:
    """Group a form's integrals, or those of one kind, by their measures. Collective."""
    groups: dict[tuple[str, Any], list[ufl.Integral]] = {}
    for each in form.integrals_by_type(kind) if kind else form.integrals():
        groups.setdefault((each.integral_type(), each.subdomain_id()), []).append(each)
    for (own, tag), integrals in groups.items():
        given = (each.subdomain_data() for each in form.integrals_by_type(own))
        data = next((each for each in given if each is not None), None)
        if tag != "everywhere" and data is None:
            raise InputError(NO_TAGS)
        tags = None if tag == "everywhere" else np.ravel(tag).tolist()
        yield integrals, entities_of(mesh, own, tags, data)


def form_of(parts: Iterable[Part], change: Callable[[int, Any], Any] | None = None) -> ufl.Form:
    """Join parts into a form. `change` makes a new integrand from a part's number and the old."""
    domains: dict[str, list[tuple[int, Array]]] = {}
    joined = []
    for number, (integrals, rows) in enumerate(parts):
        data = domains.setdefault(integrals[0].integral_type(), [])
        data.append((number, rows.ravel()))
        for each in integrals:
            integrand = change(number, each.integrand()) if change else each.integrand()
            joined.append(each.reconstruct(integrand, subdomain_id=number, subdomain_data=data))
    return ufl.Form(joined)
