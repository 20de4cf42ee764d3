"""An expert's solver for the block on its one grid: CG and geometric multigrid, with no matrix.

The cube is held at x = 0. The cycle has Galerkin's coarse matrices and Chebyshev's smoother, and
runs in single precision. Its products are in geometric.c, and compiled for this processor.
"""

import ctypes
import functools
import itertools
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.linalg

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
#: The reciprocal roots of Chebyshev's polynomial of degree 2 on [0.1, 1].
_WEIGHTS = (1 / (0.55 + 0.45 * np.cos(np.pi * np.array([0.25, 0.75])))).astype(np.float32)
Product = Callable[[np.ndarray], np.ndarray]


def _element() -> np.ndarray:
    """Return the unit cube's matrix for ε : ε + ¾ div², by corner and component."""
    mass, mixed, stiff = np.array([[[2, 1], [1, 2]], [[-3, -3], [3, 3]], [[6, -6], [-6, 6]]]) / 6
    tables = {(0, 0): mass, (1, 0): mixed, (0, 1): mixed.T, (1, 1): stiff}
    g = np.empty((8, 3, 8, 3))  # ∫ ∂ᵢφₐ ∂ⱼφᵦ
    for i, j in np.ndindex(3, 3):
        g[:, i, :, j] = functools.reduce(np.kron, [tables[i == d, j == d] for d in range(3)])
    laplacian = np.einsum("akbk,ij->aibj", g, np.eye(3))
    return (0.75 * g + 0.5 * (g.transpose(0, 3, 2, 1) + laplacian)).reshape(24, 24)


@functools.cache
def kernels(dtype: np.dtype) -> ctypes.CDLL:
    """Compile the products for a precision."""
    turn = np.kron(scipy.linalg.hadamard(8), np.eye(3)) / 8
    table = turn @ _element() @ turn
    entries = ",".join(map(repr, np.where(abs(table) > 1e-14, table, 0).ravel().tolist()))
    head = f"typedef {'float' if dtype == np.float32 else 'double'} real;\n"
    head += f"static const real K[24][24] = {{{entries}}};\n"
    with tempfile.TemporaryDirectory() as folder:
        flags = "-O3", "-march=native", "-fno-signed-zeros", "-shared", "-fPIC"
        text = head + Path(__file__).with_suffix(".c").read_text()
        subprocess.run(
            ["cc", *flags, "-xc", "-", "-o", f"{folder}/a"], input=text.encode(), check=True
        )
        return ctypes.CDLL(f"{folder}/a")


def _product(name: str, table: np.ndarray) -> Product:
    kernel = getattr(kernels(table.dtype), name)

    def times(x: np.ndarray) -> np.ndarray:
        y = np.empty_like(x)
        kernel(ctypes.c_long(x.shape[1]), *(ctypes.c_void_p(a.ctypes.data) for a in (table, x, y)))
        y[:, 0] = 0
        return y

    return times


def _at(corner: np.ndarray, cells: int, step: int = 1) -> tuple:
    return ..., *(slice(start, start + cells, step) for start in corner)


def to_nodes(values: np.ndarray) -> np.ndarray:
    """Add each cell's values to its eight nodes."""
    cells = values.shape[-1]
    sums = np.zeros((*values.shape[:-3], *[cells + 1] * 3), values.dtype)
    for corner in _CORNERS:
        sums[_at(corner, cells)] += values
    return sums


def _coarser(moduli: np.ndarray) -> Iterator[np.ndarray]:
    """Give each coarser level's element matrices Σ Pᵀ Kₜ P, by a, b, (i, j) and cell."""
    halves = np.array([[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]]])
    hats = np.array([functools.reduce(np.kron, halves[corner]) for corner in _CORNERS])
    of_matrices = np.einsum("tap,tbq->pqtab", hats, hats)
    of_moduli = np.einsum("pqtab,aibj->pqijt", of_matrices, _element().reshape(8, 3, 8, 3))
    table, level = of_moduli.reshape(576, 8), moduli
    while (cells := level.shape[-1]) > 4:
        children = np.stack([level[_at(corner, cells, 2)] for corner in _CORNERS])
        level = table.astype(np.float32) @ children.reshape(table.shape[1], -1)
        yield (level := level.reshape(8, 8, 9, *[cells // 2] * 3))
        table = of_matrices.reshape(64, 512)


def _stencil(matrices: np.ndarray) -> np.ndarray:
    cells = matrices.shape[-1]
    blocks = np.zeros((14, 9, *[cells + 1] * 3), np.float32)
    for a, b in np.ndindex(8, 8):
        if (offset := (_CORNERS[b] - _CORNERS[a]) @ [9, 3, 1]) >= 0:
            blocks[offset][_at(_CORNERS[a], cells)] += matrices[a, b]
    return blocks


def _along_axes(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    new, old = matrix.shape
    x = matrix @ (x.reshape(-1, old) @ matrix.T).reshape(-1, old, new)
    return (matrix @ x.reshape(3, old, -1)).reshape(3, new, new, new)


class Multigrid:
    """The solver for a cube of moduli, whose side is a power of two from 16 on."""

    def __init__(self, moduli: np.ndarray) -> None:
        self.times = _product("by_cells", moduli / len(moduli))
        single = (moduli / len(moduli)).astype(np.float32)
        largest = np.float32(np.linalg.eigvalsh(_element())[-1])  # bounds that of D⁻¹A
        self._products = [_product("by_cells", single)]
        self._scales, self._hats = [1 / (largest * to_nodes(single))], []
        for blocks in map(_stencil, _coarser(single)):
            times, scale = _product("by_stencil", blocks), 1 / blocks[0, ::4]
            x = np.random.default_rng(0).standard_normal(scale.shape, np.float32) * scale**0.5
            for _ in range(10):  # the power method
                x = scale * times(x / np.linalg.norm(x))
            self._products.append(times)
            self._scales.append(scale / (1.15 * np.linalg.norm(x)))
            nodes = np.arange(size := scale.shape[1])
            distances = np.arange(2 * size - 1)[:, None] / 2 - nodes
            self._hats.append((1 - abs(distances)).clip(0).astype(np.float32))
        units = np.eye(scale.size, dtype=np.float32).reshape(-1, *scale.shape)
        last = np.array([times(each).ravel() * ~each[:, 0].any() for each in units], float)
        self._inverse = np.linalg.pinv(last, hermitian=True).astype(np.float32)

    def _cycle(self, load: np.ndarray, level: int = 0) -> np.ndarray:
        if level == len(self._hats):
            return (self._inverse @ load.ravel()).reshape(load.shape)
        times, scale, hats = self._products[level], self._scales[level], self._hats[level]
        load[:, 0] = 0
        x = _WEIGHTS[0] * scale * load
        for weight in (_WEIGHTS[1], None, *_WEIGHTS):
            residual = times(x)
            np.subtract(load, residual, out=residual)
            if weight is None:
                x += _along_axes(hats, self._cycle(_along_axes(hats.T, residual), level + 1))
            else:
                residual *= scale
                scipy.linalg.blas.saxpy(residual.ravel(), x.ravel(), a=weight)
        return x

    def iterates(self, load: np.ndarray, x: np.ndarray) -> Iterator[np.ndarray]:
        """Give x after each step of conjugate gradients, which change it in place."""
        residual, direction, product = load - self.times(x), 0 * x, np.inf
        residual[:, 0] = 0
        while True:
            correction = self._cycle(residual.astype(np.float32)).astype(float)
            before, product = product, np.vdot(residual, correction)
            scipy.linalg.blas.daxpy(direction.ravel(), correction.ravel(), a=product / before)
            image = self.times(direction := correction)
            length = product / np.vdot(direction, image)
            scipy.linalg.blas.daxpy(direction.ravel(), x.ravel(), a=length)
            scipy.linalg.blas.daxpy(image.ravel(), residual.ravel(), a=-length)
            yield x
