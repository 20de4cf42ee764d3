"""The factors on a deck's transmissibilities: by cell, by fault, and between regions."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from felod_dolfinx.io.deck.arrays import MULTIPLIERS, REGION_SETS, Arrays
from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.models.volumes.neighbours import are_neighbours
from felod_dolfinx.runtime.arrays import Array

#: The side of a cell that each name of a face stands for, in the order of xmin … zmax.
SIDES = {
    letter + sign: 2 * (at % 3) + (sign != "-")
    for at, letter in enumerate("XYZIJK")
    for sign in ("", "+", "-")
}
#: For each fault: the flat index of the cell at each of its faces, and the face's side.
Faults = dict[str, tuple[Array, Array]]


def cells_in(box: tuple[slice, ...], shape: tuple[int, ...]) -> Array:
    """Return the flat indices of a box's cells."""
    return np.ravel_multi_index(tuple(np.mgrid[box]), shape).ravel()  # type: ignore[no-any-return]


def faults_of(contents: Contents) -> Faults:
    """Read FAULTS."""
    found = defaultdict(list)
    for record in contents.records["FAULTS"]:
        with contents.findings.collecting():
            cells = cells_in(record.box(2, contents.shape), contents.shape)
            sides = 0 * cells + SIDES[record.choice(8, SIDES)]
            found[record.text(1)].append([cells, sides])
    return {name: tuple(np.hstack(parts)) for name, parts in found.items()}


def on_sides(arrays: Arrays, faults: Faults, records: Iterable[Record]) -> list[Array]:
    """Return the factor on each side of all cells, from MULTX … MULTZ- and records of MULTFLT."""
    factors = [np.empty(0)] * 6
    for name in MULTIPLIERS:
        factors[SIDES[name[4:]]] = arrays[name].flatten()
    # Of the records for one fault, the last holds.
    last = {name: record.size(2, 1.0) for record in records for name in record.matching(faults)}
    for name, factor in last.items():
        cells, sides = faults[name]
        for side in np.unique(sides):
            np.multiply.at(factors[side], cells[sides == side], factor)
    return factors


def between_regions(arrays: Arrays, records: Iterable[Record], cells: Array, axis: int) -> Array:
    """Return the factors of MULTREGT on some links along an axis, or with -1 on given ones.

    Of the records for one pair of regions the last holds. Sets of regions multiply.
    """
    by_set: dict[str, list[Record]] = defaultdict(list)
    letter = "M" if "MULTNUM" in arrays or "FLUXNUM" not in arrays else "F"
    for record in records:
        letter = record.choice(6, REGION_SETS, letter)
        arrays.in_region(record, REGION_SETS[letter], 1)  # refuses a set that is missing
        by_set[REGION_SETS[letter]].append(record)
    result = np.ones(cells.shape[1])
    for regions, listed in by_set.items():
        # A link's factor follows from its two regions, and from whether it joins neighbours.
        rows = np.vstack([arrays[regions].ravel()[cells], are_neighbours(cells, arrays.shape)])
        kinds, kind_of = np.unique(np.nan_to_num(rows), axis=1, return_inverse=True)
        factors = np.ones(kinds.shape[1])
        for record in listed:
            scope = record.choice(5, ("ALL", "NNC", "NONNC", "NOAQUNNC"), "ALL")
            applies = (kinds[2] == (scope == "NONNC")) | (scope in ("ALL", "NOAQUNNC"))
            applies &= axis < 0 or "XYZ"[axis] in record.text(4, "XYZ").upper()
            named = _named_by(record, *kinds[:2]) | _named_by(record, *kinds[1::-1])
            factors[named] = np.where(applies, record.size(3, 1.0), 1.0)[named]
        result *= factors[kind_of.ravel()]
    return result


def _named_by(record: Record, one: Array, other: Array) -> Array:
    """Tell which pairs of regions a record means. One region twice means all of its links."""
    first, second = record.number(1, -1.0), record.number(2, -1.0)
    if first == second > 0:
        return one == first  # type: ignore[no-any-return]
    return (one != other) & ((one == first) | (first <= 0)) & ((other == second) | (second <= 0))  # type: ignore[no-any-return]
