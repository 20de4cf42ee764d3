"""From a case file, or from a deck alone, to a finite volume problem."""

import math
from typing import Any

import numpy as np

from felod_dolfinx.command.case import Case
from felod_dolfinx.command.schema import required, under
from felod_dolfinx.io.deck import read_deck
from felod_dolfinx.models.volumes.problem import VolumeProblem, sampled
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.exceptions import InputError, require_point, require_whole, warn

_SHARED = {
    "mesh": {"size", "origin", "cells", "refinement"},
    "fine_region": {"boxes", "around"},
    "method": {"scheme", "solver", "layers", "tolerance", "petsc_options"},
    "output": {"probes", "scenarios", "estimate"},
}
_IN_THE_DECK = ("coefficient", "source", "boundary", "inner", "leakage", "wells")


def _refuse_other_keys(case: Case) -> None:
    for section, known in _SHARED.items():
        if extra := set(case[section]) - known:
            raise InputError(f"{section}.{min(extra)} is for the scheme 'p1'. Remove it.")
    if "deck" in case.tables:
        given = [name for name in _IN_THE_DECK if name in case.tables]
        if given := given + [f"mesh.{key}" for key in case["mesh"] if key != "cells"]:
            raise InputError(f"{given[0]} cannot go with a deck, which gives the model. Remove it.")


def _grid(case: Case) -> Grid:
    """Sample the coefficient in the fine cells, which follow uneven data if they can."""
    (origin, size), cells = case.box(), case["mesh"]["cells"]
    ratios = case["mesh"].get("refinement", 1)
    ratios = ratios if isinstance(ratios, list) else [ratios] * len(size)
    if len(ratios) != len(cells):
        raise InputError("A list in mesh.refinement needs an entry for each of mesh.cells.")
    shape = [
        require_whole("mesh.cells", count, 1) * require_whole("mesh.refinement", ratio, 1)
        for count, ratio in zip(cells, ratios, strict=True)
    ]
    require_memory(case.comm, 600.0 * math.prod(shape), "The grid", "Lower mesh.refinement.")
    given, bounds = case.coefficient(None), np.array([origin, origin + size])
    parts = [
        part.in_dimension(len(size)) if isinstance(part, Grid) else part
        for part in (given if isinstance(given, list) else [given])
    ]
    widths = [np.ones(count) for count in shape]
    for data in (part for part in parts if isinstance(part, Grid)):
        if data.bounds is not None and not np.allclose((data.bounds - bounds) / size, 0, atol=1e-6):
            continue  # the box is a window on the data
        if any(np.mod(shape, data.shape)):
            warn(f"The {shape} cells do not divide the data's {list(data.shape)}. Make them fit.")
        else:
            widths = [
                own.repeat(count // len(own)) for own, count in zip(data.widths, shape, strict=True)
            ]
    faces = Grid(np.empty(shape), widths=widths).edges(bounds)
    x = np.stack(np.meshgrid(*((f[1:] + f[:-1]) / 2 for f in faces), indexing="ij"), -1).reshape(
        -1, len(size)
    )
    columns, active = [], np.ones(len(x), dtype=bool)
    for part in parts:
        if isinstance(part, Grid):
            at = part.cells_at(x.T, bounds)
            columns += list(part.values.reshape(part.active.size, -1)[at].T)
            active &= part.active.ravel()[at]
        elif not isinstance(part, list):
            columns.append(sampled(part, x, bounds, "coefficient"))
    if len(columns) not in (1, len(size)):
        raise InputError("coefficient: two-point fluxes take a scalar or a diagonal, not a tensor.")
    values = np.column_stack(columns * (len(size) // len(columns))).reshape(*shape, -1)
    return Grid(values, diagonal=True, widths=widths, active=active.reshape(shape), bounds=bounds)


def volume_problem(case: Case) -> VolumeProblem:
    """Put the problem together. Collective."""
    _refuse_other_keys(case)
    if "deck" in case.tables:
        deck = read_deck(path := case.path(required(case["deck"], "deck", "file")), case.comm)
        case.report(f"{path}: a deck with {len(deck.names)} wells; {deck.coefficient}")
        return deck
    boundary = {name: case.condition(f"boundary.{name}", e) for name, e in case["boundary"].items()}
    inner, source = case.inner(), case.source()
    return VolumeProblem(
        _grid(case), source, wells=case.wells, boundary=boundary, inner=inner, comm=case.comm
    )


def solver_options(case: Case) -> dict[str, Any]:
    """Return the arguments of `VolumeSolver`, but for PETSc's."""
    method, region = case["method"], case["fine_region"]
    options: dict[str, Any] = {
        key: method[key] for key in ("solver", "layers", "tolerance") if key in method
    }
    if region.get("around", ["wells"]) != ["wells"] or len(region) > 1:
        raise InputError("With finite volumes, fine_region has boxes, or around = ['wells'].")
    with under("fine_region.boxes"):
        boxes = [
            np.array([require_point("A corner", end) for end in box])
            for box in region.get("boxes", [])
        ]

    def in_boxes(x: Array) -> Array:
        return np.any(
            [((b[0] <= x[: b.shape[1]].T) & (b[-1] >= x[: b.shape[1]].T)).all(1) for b in boxes], 0
        )

    if region:
        options["fine_region"] = in_boxes if boxes else "wells" if "around" in region else None
    multiscale = (
        options.get("solver") == "multiscale" or set(options) - {"solver"} or "deck" in case.tables
    )
    if multiscale and "cells" in case["mesh"] and case["mesh"].get("refinement") != 1:
        options["coarse"] = (
            case["mesh"]["cells"] if "deck" in case.tables or "refinement" in case["mesh"] else None
        )
    return options
