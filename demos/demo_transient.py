"""Time steps and eigenvalues on the multiscale basis: a drawdown test against Theis's solution.

    ∂u/∂t - Δu = q(t) δ(x - P)   in the closed unit square,      u = 0 at t = 0.

The well pumps at q = -1, and is shut in at t = 0.01.
"""

import numpy as np
import scipy.special
from drawing import curves, options, table
from media import oscillating, unit_square

import felod_dolfinx as felod

given = options(__doc__)
count, refinement = (32, 16) if given.full else (16, 8)

# Step 1: the steady solver, whose basis the time steps use.
well = felod.Well("pump", (0.5, 0.5), radius=1e-3, rate=-1.0)
mesh = felod.TwoScaleMesh(unit_square(count), refinement, felod.around([well]))
solver = felod.FELOD(
    felod.DiffusionProblem(mesh, 1.0, wells=[well], boundary={"default": felod.FixedFlux(0.0)})
)

# Step 2: the steps. The schedule changes the well's control.
times = np.linspace(0, 0.02, 401)[1:]
history = felod.solve_transient(
    solver, times, capacity=1.0, schedule=[{"start": 0.01, "rates": {"pump": 0.0}}]
)


def theis(t: float) -> float:
    """Return the bore pressure of a unit rate that began a time t ago."""
    return float(scipy.special.exp1(well.radius**2 / (4 * t)) / (4 * np.pi)) if t > 1e-12 else 0.0


found, exact = history.pressures["pump"], [theis(t - 0.01) - theis(t) for t in times]
rows = [[times[i], found[i], exact[i]] for i in (19, 99, 199, 299, 399)]
table("Drawdown and recovery", ["t", "bore pressure", "Theis"], rows)
lines = {"FE-LOD": (times, found), "Theis": (times[9::20], exact[9::20])}
curves(given.out / "transient.png", {"Bore pressure": lines}, log="", xlabel="t")

# Step 3: the same kind of basis gives -∇·(A∇u) = λu. The eigenvalues' error falls like H⁴.
rows = []
for cells in (4, 8, 16):
    mesh = felod.TwoScaleMesh(unit_square(cells), count * refinement // cells)
    problem = felod.DiffusionProblem(mesh, oscillating(1 / 5))
    fine, _ = felod.lowest_eigenpairs(felod.ReferenceSolver(problem), 3)
    values, _ = felod.lowest_eigenpairs(felod.FELOD(problem, layers=5), 3)
    rows.append([f"1/{cells}", values[0], *(values / fine - 1)])
table(
    "The lowest eigenvalues against the fine ones",
    ["H", "λ₁", "error of λ₁", "of λ₂", "of λ₃"],
    rows,
)
