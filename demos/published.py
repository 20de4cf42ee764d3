"""The paper's figures, and tables that print ours beside them.

The paper is Zhang, Deng and Wu, "A combined multiscale finite element method based on the LOD
technique for the multiscale elliptic problems with singularities".
"""

from typing import Any

from drawing import table

#: By the number of layers: the errors in energy and L², and the same in Ω₁.
TABLE_1 = {
    1: (0.1360, 0.2929e-1, 0.2580e-1, 0.1429e-1),
    2: (0.7361e-1, 0.1127e-1, 0.5881e-2, 0.1371e-2),
    3: (0.5712e-1, 0.8685e-2, 0.1453e-2, 0.1712e-3),
    6: (0.5534e-1, 0.8625e-2, 0.2586e-4, 0.6106e-5),
    10: (0.5509e-1, 0.8570e-2, 0.5213e-6, 0.1604e-6),
    "ideal": (0.5509e-1, 0.8569e-2, 0.5984e-13, 0.2713e-13),
}
#: By example and method: the errors in energy, L² and L∞.
ERRORS = {
    "Example 2": {
        "LODM": (0.2834e-1, 0.1553e-2, 0.6536e-2),
        "FE-LODM": (0.2628e-1, 0.1449e-2, 0.6526e-2),
        "FE-OMsPGM": (0.1045, 0.7596e-2, 0.2424e-1),
    },
    "Example 2, in Ω₁": {
        "LODM": (0.1507e-2, 0.1695e-2, 0.5583e-2),
        "FE-LODM": (0.4257e-3, 0.4043e-3, 0.5018e-3),
    },
    "Example 3": {
        "LODM": (0.4938e-1, 0.4882e-2, 0.1889e-1),
        "FE-LODM": (0.2169e-1, 0.7238e-3, 0.1248e-2),
        "FE-OMsPGM": (0.1063, 0.5564e-2, 0.2580),
    },
}
#: By example and method: the relative errors at the two wells; for "fine" their pressures.
WELLS = {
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


def as_wide_as(layers: int | str) -> dict[str, Any]:
    """Return the default preset's arguments for patches as wide as the paper's with L layers.

    Those are 2L + 1 coarse cells across. Here a cluster of three has a ring less around it.
    """
    if isinstance(layers, str):
        return {"layers": layers}
    return {"layers": max(1, layers - 1), "cluster_size": min(3, 2 * layers - 1)}


def table_1(preset: str, errors: dict[Any, Any]) -> None:
    """Print the errors for each number of layers."""
    norms = ["energy", "L²", "energy in Ω₁", "L² in Ω₁"]
    rows = [
        [layers, e.energy, e.l2, e.fine_region.energy, e.fine_region.l2, *TABLE_1[layers]]
        for layers, e in errors.items()
    ]
    table(
        f"Table 1, preset {preset}, with patches 2L + 1 cells wide",
        ["L", *norms, f"paper: {norms[0]}", *norms[1:]],
        rows,
    )


def error_table(example: str, errors: dict[str, Any]) -> None:
    """Print each method's errors in the three norms."""
    theirs = ERRORS[example]
    rows = [
        [name, e.energy, e.l2, e.linf, *theirs.get(name, [""] * 3)] for name, e in errors.items()
    ]
    table(example, ["method", "energy", "L²", "L∞", "paper: energy", "L²", "L∞"], rows)


def well_table(example: int, pairs: dict[str, tuple[Any, Any]]) -> None:
    """Print each method's bore pressures, and their errors against its fine solution's."""
    theirs, fine = WELLS[example], pairs["FE-LODM, default"][1]
    pressures = [f"{well.pressure:.7f}" for well in fine.values()]
    rows: list[list[Any]] = [["fine", *pressures, "", "", *map(str, theirs["fine"])]]
    for name, (found, exact) in pairs.items():
        wells = found.values()
        errors = [abs(well.pressure / exact[well.name].pressure - 1) for well in wells]
        rows.append(
            [name, *(f"{w.pressure:.7f}" for w in wells), *errors, *theirs.get(name, ["", ""])]
        )
    header = ["method", "well 1", "well 2", "error 1", "error 2", "paper: 1", "paper: 2"]
    table(f"Example {example}", header, rows)
