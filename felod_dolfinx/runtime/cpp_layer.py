"""All that the package takes from DOLFINx's C++ layer, for want of a public interface.

That layer changes between releases with no notice, so a port to another DOLFINx starts here.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.runtime.arrays import Array


def unwrapped(item: Any) -> Any:
    """Return the C++ object, by which a compiled form or a condition knows its space or mesh."""
    return getattr(item, "_cpp_object", item)


def numbered_mesh(
    geometry: dolfinx.mesh.Geometry,
    cell_map: dolfinx.common.IndexMap,
    cell_numbers: Array,
    domain: ufl.Mesh,
) -> dolfinx.mesh.Mesh:
    """Make a mesh whose vertices are the nodes of a geometry, in their order. Collective."""
    kind, vertex_map = dolfinx.mesh.to_type(domain.ufl_cell().cellname), geometry.index_map()
    cells = unwrapped(dolfinx.graph.adjacencylist(geometry.dofmaps[0]))
    topology = dolfinx.cpp.mesh.Topology(kind, vertex_map, cell_map, cells, cell_numbers)
    mesh = dolfinx.cpp.mesh.Mesh_float64(vertex_map.comm, topology, unwrapped(geometry))
    return dolfinx.mesh.Mesh(mesh, domain)


def numbered_dofmap(
    layout: Any, index_map: dolfinx.common.IndexMap, dofs: Array
) -> dolfinx.fem.DofMap:
    """Make the dofmap of a scalar space whose cells have the given local unknowns."""
    cells = unwrapped(dolfinx.graph.adjacencylist(dofs))
    return dolfinx.fem.DofMap(dolfinx.cpp.fem.DofMap(layout, index_map, 1, cells, 1))


def space_with(
    mesh: dolfinx.mesh.Mesh, element: Any, dofmap: dolfinx.fem.DofMap
) -> dolfinx.fem.FunctionSpace:
    """Make a space from a UFL element and a dofmap."""
    compiled = dolfinx.fem.finiteelement(mesh.topology.cell_type, element, np.float64)
    space = dolfinx.cpp.fem.FunctionSpace_float64(*map(unwrapped, (mesh, compiled, dofmap)))
    return dolfinx.fem.FunctionSpace(mesh, element, space)


def coefficient_arrays(form: dolfinx.fem.Form) -> list[Array]:
    """Return the arrays of the Functions in a compiled form, with no copy."""
    return [np.asarray(each.x.array) for each in unwrapped(form).coefficients]


def coefficient_spaces(form: dolfinx.fem.Form) -> list[Any]:
    """Return the C++ spaces of those Functions."""
    return [each.function_space for each in unwrapped(form).coefficients]


def constant_arrays(form: dolfinx.fem.Form) -> list[Array]:
    """Return the values of the Constants in a compiled form, with no copy."""
    return [np.asarray(each.value) for each in unwrapped(form).constants]


def cell_nodes(space: Any) -> Array:
    """Return the local nodes of each cell of a C++ space."""
    return space.dofmap.map()  # type: ignore[no-any-return]


def domain_of(form: dolfinx.fem.Form, kind: Any, number: int) -> Array:
    """Return the cells of an integral, or its pairs of a cell and a local facet."""
    return np.asarray(unwrapped(form).domains(kind, number))


def needs_facet_permutations(form: dolfinx.fem.Form) -> bool:
    """Tell whether the kernels of a form read how its facets are turned."""
    return bool(unwrapped(form).needs_facet_permutations)


def with_integrals(
    form: dolfinx.fem.Form, integrals: Mapping[Any, Any], entity_maps: Sequence[Any]
) -> dolfinx.fem.Form:
    """Return a form with the same spaces and data, and other integrals.

    Each is a number, a kernel's address, a domain, and the coefficients that it reads.
    """
    whole = unwrapped(form)
    part = type(whole)(
        spaces=whole.function_spaces,
        integrals=integrals,
        coefficients=whole.coefficients,
        constants=whole.constants,
        need_permutation_data=whole.needs_facet_permutations,
        entity_maps=[*map(unwrapped, entity_maps)],
        mesh=whole.mesh,
    )
    return dolfinx.fem.Form(part, module=form.module)
