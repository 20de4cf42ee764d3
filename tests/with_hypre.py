"""Run by test_fine_solver.py under a Python whose PETSc has hypre: `multigrid_solver` on a file.

That Python may lack DOLFINx and Numba, and be older than the package needs. So the package's
`__init__` is skipped, and two modules of helpers are read without their newer syntax.
"""

import json
import re
import sys
import types
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

ROOT = Path(__file__).parents[1] / "felod_dolfinx"
sys.modules["felod_dolfinx"] = types.ModuleType("felod_dolfinx")
sys.modules["felod_dolfinx"].__path__ = [str(ROOT)]
for name in ("arrays", "parallel"):
    text = (ROOT / "runtime" / f"{name}.py").read_text()
    text = re.sub(r"(?m)(?<=^type Sparse = ).*", "object", text)
    text = re.sub(r"(?m)^type |^import numba|^@numba.*|(?<=\w)\[T\](?=\()", "", text)
    module = sys.modules[f"felod_dolfinx.runtime.{name}"] = types.ModuleType(name)
    exec("from __future__ import annotations\n" + text, vars(module))

from felod_dolfinx.linalg.ksp import petsc_matrix  # noqa: E402
from felod_dolfinx.linalg.multigrid import multigrid_solver  # noqa: E402
from felod_dolfinx.linalg.options import SolverOptions  # noqa: E402

comm, given = MPI.COMM_WORLD, np.load(sys.argv[1])
whole = scipy.sparse.csr_array((given["data"], given["indices"], given["indptr"]))
own = slice(*(whole.shape[0] * (comm.rank + i) // comm.size for i in (0, 1)))
matrix, vertices = (
    petsc_matrix(comm, whole[own]),
    given["vertices"][own] if "vertices" in given else None,
)
solver = multigrid_solver(matrix, name="the file", options=SolverOptions(), vertices=vertices)
found = np.concatenate(comm.allgather(solver.solve(given["load"][own, None])[:, 0]))
pc = solver.ksp.pc if vertices is None else solver.ksp.pc.getMGCoarseSolve().pc
if comm.rank == 0:
    np.save(sys.argv[2], found)
    print(json.dumps([pc.getType(), solver.ksp.getIterationNumber(), PETSc.Sys.getVersion()]))
