"""Timing, memory, and serving one measurement to run.py."""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy  # its subpackages load on first use, so no timed import finds them loaded

HERE = Path(__file__).parent
COMM = MPI.COMM_WORLD


def timed[T](work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the shortest wall time over all ranks of some repeats, and the last result."""
    times = []
    for _ in range(repeats):
        result = None  # the last result must not stay in memory during the next
        COMM.barrier()
        start = time.perf_counter()
        result = work()
        times.append(COMM.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return min(times), result


def peak_gb() -> float:
    """Return the largest resident memory that any rank has had so far."""
    return COMM.allreduce(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, op=MPI.MAX
    )


def periodic(dim: int, cells: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the coefficient of million.toml, with the same fine cells per period at any size."""
    waves = cells / (16 if dim == 2 else 8)
    return lambda x: 1 / np.prod(2 + 1.5 * np.sin(2 * np.pi * waves * x[:dim]), axis=0)


def without_zeros(matrix: Any) -> Any:
    """Return a serial PETSc matrix without the zeros that right angles and conditions leave."""
    rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1])
    scale = np.sqrt(rows.diagonal())
    sizes = scale.repeat(np.diff(rows.indptr)) * scale[rows.indices]
    rows.data[np.abs(rows.data) < 1e-14 * sizes] = 0.0
    rows.eliminate_zeros()
    return rows


def export(path: str, rows: Any, load: np.ndarray, **more: np.ndarray) -> None:
    """Write a CSR matrix and a load for strongest.py."""
    rows.sort_indices()
    np.savez(path, indptr=rows.indptr, indices=rows.indices, data=rows.data, load=load, **more)


def serve(measurements: dict[str, Any]) -> None:
    """Run the measurement that the command line names, and print its result as JSON."""
    result = measurements[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(result))
