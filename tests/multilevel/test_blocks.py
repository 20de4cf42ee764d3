"""The parts of the compact basis, against plain dense algebra."""

import itertools

import form_cases as cases
import numpy as np
import pytest
import scipy.sparse
from dolfinx import fem
from hard_forms import voxels
from support import box, close

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.blocks import BlockMatrix, in_lanes
from felod_dolfinx.multilevel import cycle, smoother
from felod_dolfinx.multilevel.skyline import SkylineFactor
from felod_dolfinx.runtime.indexing import LocalIndex


def in_blocks(dense, n):
    index = LocalIndex(cases.SELF, np.array([0, dense.shape[1] // n]), np.empty(0))
    return BlockMatrix.of_sparse(scipy.sparse.csr_array(dense), n, index)


def dense_of(matrix):
    n, arrays = len(matrix.size), (matrix.blocks, matrix.indices, matrix.offsets)
    shape = n * (len(matrix.offsets) - 1), n * matrix.columns.size
    return scipy.sparse.bsr_array(arrays, shape).toarray().astype(float)


def scattered(rng, rows, columns, n):
    pattern = np.kron(rng.random((rows, columns)) < 0.3, np.ones((n, n)))
    return pattern * rng.normal(size=pattern.shape)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_products(n):
    rng = np.random.default_rng(n)
    A, B = scattered(rng, 9, 9, n), scattered(rng, 9, 4, n).astype(np.float32).astype(float)
    A[:n] = 0.0
    matrix, basis = in_blocks(A, n), in_blocks(B, n).rounded()
    (x, y), c = rng.normal(size=(2, 9, n)), rng.normal(size=(4, n))
    close(matrix.times(x).ravel(), A @ x.ravel(), 1e-14)
    close(matrix.diagonal.ravel(), A.diagonal(), 0)
    close(matrix.transposed_times(x).ravel(), x.ravel() @ A, 1e-14)
    close(basis.times(c, -2.0, y).ravel(), y.ravel() - 2 * B @ c.ravel(), 1e-14)
    close(basis.squared_times(c).ravel(), B.T @ B @ c.ravel(), 1e-14)
    residual = y.ravel() - A.astype(np.float32) @ x.ravel()
    close(basis.of_residual(matrix.rounded(), x, y).ravel(), B.T @ residual, 1e-14)
    close(in_blocks(A + A.T, n).galerkin(basis).global_rows().toarray(), B.T @ (A + A.T) @ B, 1e-14)


@pytest.mark.parametrize(("n", "count"), [(1, 16), (2, 3), (3, 7), (3, 35)])
def test_products_of_many_columns(n, count):
    rng = np.random.default_rng(count)
    A, x = scattered(rng, 9, 9, n), rng.normal(size=(9 * n, count))
    matrix = in_blocks(A, n)
    close(in_lanes(matrix.times, x, n), A @ x, 1e-14)
    close(in_lanes(matrix.transposed_times, x, n), A.T @ x, 1e-14)
    close(in_lanes(matrix.rounded().squared_times, x.astype(np.float32), n), A.T @ A @ x, 1e-5)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_approximate_inverse_of_a_full_matrix_is_exact(n):
    rng = np.random.default_rng(n)
    root, free = rng.normal(size=(30 * n, 10 * n)), rng.random((10, n)) < 0.8
    A, kept = root.T @ root, np.flatnonzero(free)
    G = dense_of(smoother.approximate_inverse(in_blocks(A, n), free, rng.permutation(10)))
    expected = np.zeros(A.shape)
    expected[np.ix_(kept, kept)] = np.linalg.inv(A[np.ix_(kept, kept)])
    close(G.T @ G, expected, 1e-4)


def test_skyline_solves_saddle_points_and_counts_their_pivots():
    rng, blocks = np.random.default_rng(0), []
    for size in (1, 7, 12):
        root = np.tril(np.triu(rng.normal(size=(size, size)), -2)) + 4 * np.eye(size)
        blocks.append(np.block([[root @ root.T, np.ones((size, 1))], [np.ones(size), 0.0]]))
    matrix = scipy.sparse.block_diag([*map(scipy.sparse.csr_array, blocks)], format="csr")
    factor, loads = SkylineFactor(matrix), rng.normal(size=(23, 4))
    close(factor._solved(loads), np.linalg.solve(matrix.toarray(), loads), 1e-12)
    assert np.flatnonzero(factor.negative).tolist() == [1, 9, 22]


def cycle_of(case):
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, solver="multiscale")
    return problem._coarse_level().operator.cycle


@pytest.mark.parametrize(("make", "ratio"), [(cases.poisson, 4), (cases.elasticity, 3)])
def test_basis_is_that_of_the_constrained_patch_problems(make, ratio, monkeypatch):
    monkeypatch.setattr(costs, "SMALL", 0)
    case = make(box([3 * ratio] * 2), 1, voxels(6, 0.3, 100.0))
    found = dense_of(cycle_of(case).basis.functions)
    space = case.a.arguments()[0].ufl_function_space()
    n, nodes = space.dofmap.bs, np.rint(3 * ratio * space.tabulate_dof_coordinates()[:, :2])
    x, components = nodes.repeat(n, axis=0), np.arange(n * len(nodes)) % n
    free = x[:, 0] > 0
    units = np.tile(np.eye(n), (len(x) // n, 1)) * free[:, None]
    hats = [np.maximum(0, 1 - abs(x / ratio - z[::-1])).prod(axis=1) for z in np.ndindex(4, 4)]
    P = np.hstack([hat[:, None] * units for hat in hats])
    A, expected = fem.assemble_matrix(fem.form(case.a)).to_dense(), P.copy()
    sprung = A + 1e-3 * (n > 1) * np.diag(A.diagonal())
    middles = np.minimum((x[:, None] + x) // (2 * ratio), 2)
    for cell in itertools.product(range(3), repeat=2):
        within, share = x - ratio * np.array(cell), np.zeros(P.shape)
        is_own = (middles == cell).all(axis=2)
        for corner, j in itertools.product(np.ndindex(2, 2), range(n)):
            hat = np.where(corner, within / ratio, 1 - within / ratio).prod(axis=1)
            slope, unit = (np.array(corner) - 0.5) / ratio, np.eye(2)[j]
            turn = (np.outer(unit, slope) - np.outer(slope, unit)) / 2 * (n == 2)
            v = hat * (components == j) - (x @ turn.T)[np.arange(len(x)), components]
            at_row = v.reshape(-1, n).repeat(n, axis=0)[:, components]  # v_i in each column
            links = (A * free * is_own * (v - at_row)).sum(axis=1)
            sums = (A * free) @ (components == j) * hat * is_own.diagonal()
            share[:, n * np.dot(np.add(cell, corner), [1, 4]) + j] = links + sums
        is_inside = (within > -(ratio // 2)) & (within < 2 * ratio - ratio // 2)
        patch = np.flatnonzero(free & is_inside.all(axis=1))
        C = units[patch] / A.diagonal()[patch, None]
        saddle = np.block([[sprung[np.ix_(patch, patch)], C], [C.T, np.zeros((n, n))]])
        loads = np.vstack([share[patch], np.zeros((n, P.shape[1]))])
        expected[patch] -= np.linalg.solve(saddle, loads)[:-n]
    close(found, expected, 1e-6)


def test_cycle_is_symmetric_and_near_the_inverse(monkeypatch):
    monkeypatch.setattr(costs, "SMALL", 0)
    monkeypatch.setattr(cycle, "_DIRECT", 20)
    case = cases.elasticity(box([15, 12]))
    found = cycle_of(case)
    A = fem.assemble_matrix(fem.form(case.a)).to_dense()
    P = np.array([found.apply(unit[:, None]).ravel() for unit in np.eye(len(A))])
    assert len(found.cycle.sizes) > 3
    close(P, P.T, 1e-9)
    values = np.sort(np.linalg.eigvals(P @ A / A.diagonal().mean()).real)
    fixed = len(case.bcs[0].dof_indices()[0])
    assert abs(values[:fixed]).max() < 1e-9 and values[fixed] > 0.3 and values[-1] < 1.7
