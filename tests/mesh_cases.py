"""A mesh file with physical groups."""

import meshio
import numpy as np
import pytest
from support import arrays_of, box

NAMES = {"sand": [1, 2], "clay": [2, 2], "inlet": [3, 1]}


def two_materials():
    x, cells = arrays_of(box([4, 2]))
    left = np.flatnonzero(x[:, 0] == 0)
    left = left[np.argsort(x[left, 1])]
    tags = [np.where(x[cells].mean(axis=1)[:, 0] < 0.25, 1, 2), np.array([3, 3])]
    return meshio.Mesh(
        np.column_stack([x, np.full(len(x), 2.0)]),
        [("triangle", cells), ("line", np.column_stack([left[:-1], left[1:]]))],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=NAMES,
    )


SERIES = pytest.approx(1 / (0.25 / 3 + 0.75 / 0.5))
