"""The factorisations behind the patches' KSPs, by themselves, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.spatial
from support import close

from felod_dolfinx.linalg.cholesky.dense import FrontalFactor, Workspace
from felod_dolfinx.linalg.cholesky.sparse import BlockCholesky
from felod_dolfinx.linalg.cholesky.tree import analyse
from felod_dolfinx.runtime.arrays import offsets_of
from felod_dolfinx.runtime.indexing import Ragged


def cell_sum(rng, multipliers, sign=1.0):
    """Boxes at random places, with unknowns that neighbours share, and some that are absent."""
    dim, count = rng.integers(2, 4), int(rng.integers(1, 40))
    size, centres = int(rng.integers(multipliers + 5, 150)), rng.uniform(size=(count, dim))
    near = scipy.spatial.KDTree(centres).query(rng.uniform(size=(size, dim)), min(3, count))[1]
    lists, blocks, matrix = [], [], np.zeros((size + multipliers + 1,) * 2)
    for cell in range(count):
        own = rng.permutation([*np.flatnonzero((near.reshape(size, -1) == cell).any(axis=1)), -1])
        root = rng.normal(size=(len(own),) * 2)
        stiffness = root @ root.T + np.eye(len(own))
        constraints = rng.normal(size=(multipliers, len(own)))
        damping = -rng.uniform(0, 0.1) * np.eye(multipliers)
        blocks.append(np.block([[sign * stiffness, constraints.T], [constraints, damping]]))
        lists.append(np.append(own, size + np.arange(multipliers)).astype(np.int32))
        matrix[np.ix_(lists[-1], lists[-1])] += blocks[-1]
    index = Ragged(offsets_of(np.array([len(own) for own in lists])), np.concatenate(lists))
    tree = analyse(centres - 0.1, centres + 0.1, index, size, size + multipliers)
    entries = np.concatenate([block.ravel() for block in blocks])
    return tree, entries, offsets_of(index.counts**2)[:-1], matrix[:-1, :-1]


@pytest.mark.parametrize("seed", range(30))
def test_frontal_factor_solves_a_saddle_point_problem(seed):
    rng, workspace = np.random.default_rng(seed), Workspace()
    *cells, matrix = cell_sum(rng, seed % 4)
    factor, rhs = (
        FrontalFactor(*cells, workspace, True),
        rng.normal(size=(len(matrix), 1 + seed % 3)),
    )
    FrontalFactor(*cell_sum(rng, 2)[:3], workspace, False)  # a kept factor outlasts this
    assert factor.definite
    close(factor.solve(rhs), np.linalg.solve(matrix, rhs), 1e-10)


def test_frontal_factor_notices_a_negative_block():
    cells = cell_sum(np.random.default_rng(0), 1, sign=-1.0)[:3]
    assert not FrontalFactor(*cells, Workspace(), False).definite


@pytest.mark.parametrize("seed", range(20))
def test_block_cholesky(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, 90, 4)
    x = rng.uniform(size=(sizes.sum(), 2 + seed % 2)).round(1 + seed % 3)  # some points coincide
    links = np.triu(scipy.spatial.distance.cdist(x, x) < 0.25, 1) * rng.lognormal(size=len(x))
    whole = np.diag((links + links.T).sum(axis=1) + 0.01) - links - links.T
    matrix = whole * scipy.linalg.block_diag(*(np.ones((size, size)) for size in sizes))
    arguments = np.arange(len(x)), offsets_of(sizes), x
    factor = BlockCholesky(scipy.sparse.csr_array(matrix), *arguments)
    rhs = rng.normal(size=(len(x), 1 + 4 * (seed % 2)))
    found = rhs[factor.order]
    factor.forward(found, 0)
    close(found.T @ found, rhs.T @ np.linalg.solve(matrix, rhs), 1e-10)
    factor.backward(found[sizes[0] :], sizes[0])
    close(found[sizes[0] :], np.linalg.solve(matrix, rhs)[factor.order][sizes[0] :], 1e-10)
    shifted = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(len(x))
    assert factor.definite
    assert not BlockCholesky(scipy.sparse.csr_array(shifted), *arguments).definite
