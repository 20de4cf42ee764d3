"""Images, forms on them, and plain algebra to compare with."""

import itertools

from mpi4py import MPI

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem

import felod_dolfinx as felod

CONDUCTING = {0: None, 1: 1.0, 2: 0.02}
ELASTIC = {0: None, 1: felod.Elastic(140.0, 0.3), 2: felod.Elastic(2.0, 0.35)}


def foam(shape, seed=0, shares=(0.35, 0.75), width=1.0):
    """Pores 0, grains 2 and a binder 1 between them, with loose grains and hinges."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return np.digitize(field, np.quantile(field, shares)).astype(np.uint8)


def strain_energy(u, v, poisson=0.3):
    shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return (shear + poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)) / (1 + poisson)


class Body:
    """An image's mesh with a space, and with k from a value for each phase."""

    def __init__(self, image, moduli, *, elastic, comm=MPI.COMM_SELF, **options):
        self.mesh, self.phases = felod.mesh_of_image(image, comm=comm, **options)
        self.shape = (image.ndim,) * elastic
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1, self.shape))
        self.u, self.v = u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.k = self.phases.copy()
        self.k.x.array[:] = np.array(moduli)[self.phases.x.array.astype(int)]
        self.energy = strain_energy(u, v) if elastic else ufl.inner(ufl.grad(u), ufl.grad(v))
        self.a, self.force = (
            self.k * self.energy * ufl.dx,
            fem.Constant(self.mesh, np.ones(self.shape)),
        )
        self.L = ufl.inner(self.force, v) * ufl.dx

    def held(self, x, value=0.0):
        dofs = fem.locate_dofs_geometrical(self.space, lambda p: np.isclose(p[0], x))
        return fem.dirichletbc(np.full(self.shape, value), dofs, self.space)


def assembled(a, L, bcs):
    """DOLFINx's system with its conditions."""
    b = fem.assemble_vector(fem.form(L)).array
    fem.apply_lifting(b, [fem.form(a)], [bcs])
    for each in bcs:
        each.set(b)
    return fem.assemble_matrix(fem.form(a), bcs).to_scipy().tocsc(), b


def direct(a, L, bcs):
    return scipy.sparse.linalg.spsolve(*assembled(a, L, bcs))


def dense_tensor(image, matrices, spacing, periodic):
    """The cell problems with Mandel's B matrices, by dense least squares."""
    dim, size = image.ndim, len(next(each for each in matrices.values() if each is not None))
    corners, n = np.array(list(np.ndindex((2,) * dim))), 1 if size == dim else dim
    shapes = []
    for point in itertools.product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=dim):
        values = np.where(corners, point, 1 - np.array(point))
        slopes = (values.prod(axis=1, keepdims=True) / values * (2 * corners - 1) / spacing).T
        if n == 1:
            shapes.append(slopes)
            continue
        pairs = [(i, i) for i in range(dim)] + list(itertools.combinations(range(dim), 2))
        unit = np.eye(dim)
        rows = [np.kron(slopes[i], unit[j]) + np.kron(slopes[j], unit[i]) for i, j in pairs]
        shapes.append(np.array(rows) / [[2 if i == j else 2**0.5] for i, j in pairs])
    counts = np.array(image.shape) + (not periodic)
    whole = np.zeros((n * counts.prod() + size,) * 2)
    for cell in np.ndindex(image.shape):
        if (matrix := matrices[image[cell]]) is not None:
            nodes = np.ravel_multi_index((cell + corners).T, counts, mode="wrap")
            rows = np.append(n * nodes[:, None] + np.arange(n), np.arange(-size, 0))
            each = (np.hstack([shape, np.eye(size)]) for shape in shapes)
            np.add.at(whole, np.ix_(rows, rows), sum(b.T @ matrix @ b for b in each) / len(shapes))
    places = np.array(list(np.ndindex(*counts)))
    free = np.flatnonzero(
        (((places > 0) & (places < image.shape)).all(axis=1) | periodic).repeat(n)
    )
    loads, inner = whole[free, -size:], whole[np.ix_(free, free)]
    relief = loads.T @ np.linalg.pinv(inner, 1e-12, hermitian=True) @ loads
    return (whole[-size:, -size:] - relief) / image.size
