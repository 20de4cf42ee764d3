#!/usr/bin/env bash
# Installs the package into the DOLFINx that python3 has, without a second PETSc or MPI.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# DOLFINx was built against the NumPy that is there, so that one stays.
numpy=$(python3 -c 'import numpy; print(numpy.__version__)')
PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install --no-cache-dir "$root[test]" "numpy==$numpy"
