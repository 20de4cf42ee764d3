"""Examples 4 and 5: the bore pressures of two wells, in a periodic and in a random field."""

import warnings
from typing import Any

import numpy as np
from drawing import options
from paper import random_field, table, unit_square, without_fine_region

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM, GMsFEM
from felod_dolfinx.plots import plot_solution

# For each method the paper's relative errors at the two wells; for "fine" its two pressures.
PUBLISHED = {
    4: {
        "fine": (-5.3884973, 5.3884973),
        "G-MsFEM": (0.8635e-3, 0.2704e-2),
        "FE-OMsPGM": (0.7770e-3, 0.7770e-3),
        "LODM": (0.5396e-1, 0.5396e-1),
        "FE-LODM": (0.1649e-3, 0.1649e-3),
    },
    5: {
        "fine": (-0.9860407, 4.6507306),
        "G-MsFEM": (0.3874e-1, 0.7532),
        "FE-OMsPGM": (0.1608e-1, 0.2498e-2),
        "LODM": (0.2356, 0.3838),
        "FE-LODM": (0.3695e-3, 0.1816e-2),
    },
}
WELLS = [
    felod.Well("1", (0.25, 0.75), radius=1e-5, rate=-1.0),
    felod.Well("2", (0.75, 0.25), radius=1e-5, rate=1.0),
]
warnings.filterwarnings("ignore", "These wells lie outside")  # as they must for LODM


def pressures(solution: felod.Solution) -> np.ndarray:
    """Return the two bore pressures."""
    return np.array([well.pressure for well in solution.wells.values()])


def example(number: int, count: int, refinement: int, coefficient: Any) -> None:
    """Solve with every method, and print the table."""
    half = max(1 / 32, 1 / count)
    region = felod.in_boxes(
        [[np.subtract(w.position, half), np.add(w.position, half)] for w in WELLS]
    )
    mesh = felod.TwoScaleMesh(unit_square(count), refinement, region)
    problem = felod.DiffusionProblem(mesh, coefficient, wells=WELLS)
    plot_solution(given.out / f"wells_{number}.png", felod.FELOD(problem).solve())

    fine = {
        preset: pressures(felod.solve_reference(problem, preset=preset))
        for preset in ("default", "paper")
    }
    methods = {
        "G-MsFEM": lambda: GMsFEM(problem),
        "FE-OMsPGM": lambda: FEOMsPGM(problem),
        "FE-OMsPGM, new well model": lambda: FEOMsPGM(problem, well_model="green"),
        "LODM": lambda: felod.FELOD(without_fine_region(problem, coefficient), preset="paper"),
        "FE-LODM": lambda: felod.FELOD(problem, preset="paper"),
        "FE-LODM, default": lambda: felod.FELOD(problem),
        "FE-LODM, default, Peaceman": lambda: felod.FELOD(problem, well_model="peaceman"),
    }
    published = PUBLISHED[number]
    rows = [
        [
            "fine",
            *(f"{p:.7f}" for p in fine["default"]),
            "",
            "",
            *(f"{p:.7f}" for p in published["fine"]),
        ]
    ]
    for name, make in methods.items():
        found = pressures(make().solve())
        errors = np.abs(found / fine["paper" if name == "FE-LODM" else "default"] - 1)
        rows.append([name, *(f"{p:.7f}" for p in found), *errors, *published.get(name, ["", ""])])
    header = ["method", "well 1", "well 2", "error 1", "error 2", "paper: 1", "paper: 2"]
    table(f"Example {number}, H = 1/{count}, h = 1/{count * refinement}", header, rows)


given = options(__doc__)
waves = 64 if given.full else 8
example(
    4,
    *((64, 32) if given.full else (16, 8)),
    lambda x: 1 / np.prod(2 + 1.5 * np.sin(2 * np.pi * waves * x[:2]), axis=0),
)
example(
    5, *((64, 16) if given.full else (16, 8)), random_field(1024 if given.full else 128, seed=5)
)
