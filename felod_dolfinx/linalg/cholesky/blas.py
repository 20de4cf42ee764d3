"""SciPy's BLAS and LAPACK for Numba kernels, on blocks inside larger arrays.

Matrices are column-major and passed by address. The integer arguments go through `ints`, an int32
array of `SCRATCH` entries, which the kernel's caller must keep alive like the matrices.
"""

from typing import Any

import llvmlite.binding
import numba
import numba.extending
import numpy as np

from felod_dolfinx.runtime.arrays import Array

SCRATCH = 16
_LOWER, _NO, _TRANSPOSE, _RIGHT = (ord(letter) for letter in "LNTR")


def _routine(library: str, name: str, arguments: int) -> Any:
    """Bind a routine by its name, which, unlike a pointer, lets Numba cache the callers."""
    address = numba.extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"felod_{name}", address)
    signature = numba.types.void(*[numba.types.intp] * arguments)
    return numba.types.ExternalFunction(f"felod_{name}", signature)


_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrsm = _routine("blas", "dtrsm", 11)
_dsyrk = _routine("blas", "dsyrk", 10)
_dgemm = _routine("blas", "dgemm", 13)


def scratch() -> Array:
    """Return an array for the routines' `ints`."""
    return np.zeros(SCRATCH, dtype=np.int32)


@numba.njit(cache=True)
def address(array: Array, offset: int) -> int:
    """Return the address of an entry of a contiguous array of doubles."""
    return np.intp(array.ctypes.data) + 8 * offset  # type: ignore[return-value]


@numba.njit(cache=True)
def _pack(ints: Array, alpha: float, beta: float, first: int, second: int) -> int:
    """Store two doubles and two letters, and return their address; sizes follow from entry 6."""
    doubles = ints[:4].view(np.float64)
    doubles[0], doubles[1] = alpha, beta
    ints[4], ints[5] = first * 0x01010101, second * 0x01010101
    return address(ints, 0)


@numba.njit(cache=True)
def cholesky(ints: Array, n: int, a: int, lda: int) -> bool:
    """Overwrite A's lower triangle with its factor; return whether A is positive definite."""
    p = _pack(ints, 0.0, 0.0, _LOWER, _NO)
    ints[6], ints[7] = n, lda
    _dpotrf(p + 16, p + 24, a, p + 28, p + 32)
    return bool(ints[8] == 0)


@numba.njit(cache=True)
def divide(
    ints: Array, transposed: bool, m: int, n: int, a: int, lda: int, b: int, ldb: int
) -> None:
    """Set B (m by n) to B L⁻¹ or B L⁻ᵀ, where L is A's lower triangle."""
    p = _pack(ints, 1.0, 0.0, _RIGHT, _TRANSPOSE if transposed else _NO)
    ints[6], ints[7], ints[8], ints[9] = m, n, lda, ldb
    ints[10], ints[11] = _LOWER * 0x01010101, _NO * 0x01010101
    _dtrsm(p + 16, p + 40, p + 20, p + 44, p + 24, p + 28, p, a, p + 32, b, p + 36)


@numba.njit(cache=True)
def add_square(
    ints: Array, factor: float, n: int, k: int, a: int, lda: int, keep: float, c: int
) -> None:
    """Set the lower triangle of the contiguous C (n by n) to keep·C + factor·A Aᵀ; A is n by k."""
    p = _pack(ints, factor, keep, _LOWER, _NO)
    ints[6], ints[7], ints[8] = n, k, lda
    _dsyrk(p + 16, p + 20, p + 24, p + 28, p, a, p + 32, p + 8, c, p + 24)


@numba.njit(cache=True)
def multiply(
    ints: Array,
    transposed: bool,
    m: int,
    n: int,
    k: int,
    a: int,
    lda: int,
    b: int,
    ldb: int,
    keep: float,
    c: int,
) -> None:
    """Set C (m by n) to keep·C - A B or keep·C - A Bᵀ. C has the leading dimension of A."""
    p = _pack(ints, -1.0, keep, _NO, _TRANSPOSE if transposed else _NO)
    ints[6], ints[7], ints[8], ints[9], ints[10] = m, n, k, ldb, lda
    _dgemm(p + 16, p + 20, p + 24, p + 28, p + 32, p, a, p + 40, b, p + 36, p + 8, c, p + 40)
