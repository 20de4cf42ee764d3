import mpi4py.MPI  # noqa: F401  (some DOLFINx builds need it first)

import hypothesis
import pytest

from felod_dolfinx.io.hdf5 import load_h5py

load_h5py()  # for the tests that use h5py and meshio themselves

pytest.register_assert_rewrite("support")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
