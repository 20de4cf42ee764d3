import functools
import gc

import mpi4py.MPI  # noqa: F401  (some DOLFINx builds need it first)

import hypothesis
import pytest

from felod_dolfinx.io import read_grid
from felod_dolfinx.runtime.libraries import load_h5py

load_h5py()  # for the tests that use h5py and meshio themselves

pytest.register_assert_rewrite("support")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _meshes_are_freed():
    """Python 3.13.0 keeps all that UFL's dispatchers have seen (CPython's issue 127750).

    That includes each form's mesh with its communicators, and MPICH aborts at 2048 of those.
    """
    yield
    for each in gc.get_objects():
        if type(each) is functools.singledispatchmethod and vars(each).get("_method_cache"):
            each._method_cache.clear()
    gc.collect()


@pytest.fixture
def read(tmp_path):
    """Write a data file and read it as a grid."""

    def write_and_read(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_grid(tmp_path / name, **options)

    return write_and_read
