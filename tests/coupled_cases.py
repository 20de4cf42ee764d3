"""Users' forms on a TwoScaleMesh."""

import dolfinx
import numpy as np
import ufl
from support import unstructured

import felod_dolfinx as felod


def corner(x):
    return x[0] + x[1] < 0.9


def meshed(dim, outer=2, inner=3, graded=False, count=None, **options):
    towards = {"refine_towards": [[0.3] * dim], "extra_levels": 2} if graded else {}
    coarse = unstructured(dim, count or 5 - dim, **options)
    return felod.TwoScaleMesh(coarse, outer, corner, fine_refinement=inner, **towards)


def space(mesh, degree, is_vector=True):
    return mesh.function_space(("Lagrange", degree, (mesh.dim,) * is_vector))


def cellwise(mesh, values):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.fine, ("DG", 0)))
    function.interpolate(values)
    return function


def stress(u, young=1.0):
    """An isotropic solid with fibres; for a scalar, an anisotropic flux."""
    dim = ufl.grad(u).ufl_shape[-1]
    fibre = ufl.as_vector([0.6, 0.8, 0.3][:dim])
    if not u.ufl_shape:
        return young * (ufl.grad(u) + 3 * ufl.dot(fibre, ufl.grad(u)) * fibre)
    strain, along = ufl.sym(ufl.nabla_grad(u)), ufl.outer(fibre, fibre)
    isotropic = 2 * strain + 1.5 * ufl.div(u) * ufl.Identity(dim)
    return young * (isotropic + 3 * ufl.inner(along, strain) * along)


def interpolated(V, expression):
    function = dolfinx.fem.Function(V)
    function.interpolate(dolfinx.fem.Expression(expression, V.element.interpolation_points))
    return function


def held(V, value=None, where=None):
    """The condition on the whole boundary, found as scripts do, or on a part."""
    mesh, dim = V.mesh, V.mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    if where is None:
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    else:
        facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, where)
    dofs = dolfinx.fem.locate_dofs_topological(V, dim - 1, facets)
    return [dolfinx.fem.dirichletbc(value or dolfinx.fem.Function(V), dofs)]


def left(x):
    return x[0] < 1e-9


def loaded(V, young=1.0):
    """A body that is held on its left, under its weight and a traction."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    force = ufl.as_vector([1.0, -2.0, 0.5][: V.dofmap.bs]) if u.ufl_shape else 1.0
    a = ufl.inner(stress(u, young), ufl.grad(v)) * ufl.dx
    L = ufl.inner(force, v) * ufl.dx + 0.1 * x[1] * ufl.inner(force, v) * ufl.ds
    return a, L, held(V, where=left)


def dense(matrix):
    rows, first = np.zeros(matrix.getSize()), matrix.getOwnershipRange()[0]
    offsets, columns, values = matrix.getValuesCSR()
    rows[first + np.arange(len(offsets) - 1).repeat(np.diff(offsets)), columns] = values
    return matrix.comm.tompi4py().allreduce(rows)
