r"""
A pumping test
==============

Three parameters of a leaky aquifer are fitted to the drawdowns in three piezometers:

.. math::
    S\, \partial h / \partial t - \nabla\cdot(T \nabla h) + h / c = -Q\, \delta(x - P).

The aquifer is like that of Dalem in Kruseman and de Ridder's handbook (1990). The readings are made
here from Hantush and Jacob's solution, with 3 mm of noise. The fine cells are 75 m wide, so two of
the piezometers lie in the well's own cells.
"""

import numpy as np
import scipy.integrate
import scipy.optimize
from drawing import COMM, options, table

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_history

given = options()
TRUE = {"T, m²/d": 1677.0, "S": 1.76e-3, "c, d": 331.0}
RATE, DISTANCES = 761.0, (30.0, 60.0, 120.0)
UNITS = {"length": "m", "time": "d", "head": "m", "rate": "m³/d"}
CENTRE = np.array([628_000.0, 5_744_000.0])  # UTM
PROBES = CENTRE + np.outer(DISTANCES, [1, 0])
TIMES = np.geomspace(1e-3, 0.34, 120 if given.full else 40)


def hantush_jacob(r: float, t: float, transmissivity: float, storage: float, c: float) -> float:
    """Return the drawdown Q W(u, r/B) / 4πT."""
    u, b = r**2 * storage / (4 * transmissivity * t), r**2 / (4 * transmissivity * c)
    found = scipy.integrate.quad(lambda s: np.exp(-np.exp(s) - b * np.exp(-s)), np.log(u), 7)
    return float(RATE * found[0] / (4 * np.pi * transmissivity))


# Step 1: the readings. A CSV file with these headings would do as well.
read_at, noise = np.geomspace(0.01, 0.33, 14), np.random.default_rng(0).normal(0, 0.003, (3, 14))
seen = noise + [[hantush_jacob(r, t, *TRUE.values()) for t in read_at] for r in DISTANCES]
measured = {"time": read_at} | {f"probe {i + 1}.drawdown": row for i, row in enumerate(seen)}


# Step 2: the model, for any three parameters.
def pumped(transmissivity: float, storage: float, c: float):  # noqa: ANN201
    """Return the history of the test."""
    rock = felod.Grid(np.full((64, 64), transmissivity), bounds=[CENTRE - 2400, CENTRE + 2400])
    problem = felod.VolumeProblem(
        rock,
        wells=[felod.Well("pump", CENTRE, radius=0.1, rate=-RATE)],
        inner={"leakage": felod.Conductance(level=0.0, conductance=1 / c)},
        comm=COMM,
    )
    return felod.solve_transient(problem, TIMES, capacity=storage, probes=PROBES)


# Step 3: least squares in the parameters' logarithms.
def misfit(logarithms: np.ndarray) -> np.ndarray:
    """Return the computed drawdowns less the readings."""
    heads = pumped(*np.exp(logarithms)).probes.T
    return np.ravel([np.interp(np.log(read_at), np.log(TIMES), -h) for h in heads] - seen)


start = np.log([1000.0, 1e-3, 500.0])
fitted = np.exp(scipy.optimize.least_squares(misfit, start, diff_step=1e-5, xtol=1e-3).x)
table("The fit", ["parameter", "true", "fitted"], zip(TRUE, TRUE.values(), fitted, strict=True))

# Step 4: the picture. The time axis is logarithmic, because the intervals grow.
plot_history(given.out / "pumping_test.png", pumped(*fitted), measured=measured, units=UNITS)
