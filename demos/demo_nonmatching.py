r"""
Meshes that do not match
========================

Most of a bore pressure's error arises near the well, so Ω₁ gets a finer mesh of its own here. The
penalty on Γ joins it to the coarser one in Ω₂. The problem is that of the paper's Example 4:

.. math::
    -\nabla\cdot(A \nabla u) = \delta(x - P_2) - \delta(x - P_1).
"""

import matplotlib.figure
import numpy as np
from drawing import curves, mesh_map, options, save, table
from media import unit_square

import felod_dolfinx as felod

given = options()
count = 64 if given.full else 16
wells = [
    felod.Well("1", (0.25, 0.75), radius=1e-5, rate=-1.0),
    felod.Well("2", (0.75, 0.25), radius=1e-5, rate=1.0),
]
coarse, region = unit_square(count), felod.around(wells, layers=1)


def A(x: np.ndarray) -> np.ndarray:
    """Return the coefficient, which has one period in each coarse square."""
    return 1 / np.prod(2 + 1.5 * np.sin(2 * np.pi * count * x[:2]), axis=0)


# Step 1: solve on meshes that match, and on one that is finer in Ω₁ and coarser elsewhere.
meshes = {f"{n} everywhere": felod.TwoScaleMesh(coarse, n, region) for n in (8, 16, 32)}
meshes["14, and 48 in Ω₁"] = felod.TwoScaleMesh(coarse, 14, region, fine_refinement=48)
pressures, sizes = {}, {}
for name, mesh in meshes.items():
    solver = felod.FELOD(felod.DiffusionProblem(mesh, A, wells=wells))
    solution = solver.solve()
    pressures[name], sizes[name] = solution.wells["2"].pressure, solver.dofs["fine"]

# Step 2: the matching meshes' error falls like h², which gives the limit by extrapolation.
limit = (4 * pressures["32 everywhere"] - pressures["16 everywhere"]) / 3
rows = [[name, sizes[name], f"{p:.5f}", abs(p / limit - 1)] for name, p in pressures.items()]
table(f"The injector's pressure; its limit is {limit:.5f}", ["H/h", "unknowns", "p", "error"], rows)

# Step 3: the picture. Ω₁ ends two coarse cells from the well.
figure = matplotlib.figure.Figure((10.5, 4.6), layout="constrained")
zoom, gain = figure.subplots(1, 2)
x, y = wells[1].position
mesh_map(zoom, mesh.fine, (x + 2 / count, y - 0.5 / count), reach=0.25 / count)
zoom.axvline(x + 2 / count, color="C3", label="Γ, with Ω₁ to its left")
zoom.set_title("The two meshes meet on Γ")
zoom.locator_params(nbins=4)
zoom.legend(loc="upper right", framealpha=1)
points = np.array([(row[1] / 1000, row[3]) for row in rows])
lines = {"meshes that match": points[:3].T, "finer in Ω₁ alone": points[3:].T}
labels = {"xlabel": "fine unknowns, in thousands", "ylabel": "relative error"}
curves(gain, lines, title="The injector's bore pressure", **labels)
save(figure, given.out / "nonmatching.png")
