import mpi4py.MPI  # noqa: F401  (some DOLFINx builds need it first)

import hypothesis
import pytest

pytest.register_assert_rewrite("support")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
