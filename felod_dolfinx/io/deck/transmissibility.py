"""The transmissibilities of a deck, as a reservoir simulator computes them.

Across a face, T = factors / (1/t₁ + 1/t₂), with t = k · NTG · |n·d| / |d|² in each of its cells.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from felod_dolfinx.io.deck import blocks, multipliers
from felod_dolfinx.io.deck.arrays import MULTIPLIERS, Arrays, require_set
from felod_dolfinx.io.deck.contents import Contents, Entry
from felod_dolfinx.io.deck.findings import Omission
from felod_dolfinx.io.deck.keywords import topic_of
from felod_dolfinx.io.deck.overlaps import Overlaps, lateral_faces
from felod_dolfinx.io.deck.pinch import along_columns, bottom_areas, pinch_of, vertical_faces
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.rock import Rock, after_edit, uses_block_formulas
from felod_dolfinx.models.volumes.neighbours import are_neighbours
from felod_dolfinx.runtime.arrays import Array, find, ranges_of
from felod_dolfinx.runtime.exceptions import warn

#: A link between cells that are no neighbours is dropped below this, in the deck's units.
_NEGLIGIBLE = 1e-6


class Joins(NamedTuple):
    """The flat indices of two rows of cells, and T between them; `axis` is -1 for given ones."""

    axis: int
    cells: Array
    values: Array


def _inverse(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 1 / values


class Transmissibilities:
    """Finds a deck's faces once, and T for any permeability.

    Attributes:
        faults: The faces of its faults.
    """

    def __init__(self, contents: Contents, rock: Rock) -> None:
        self._contents = contents
        self._pinch = pinch_of(contents)
        self.faults = multipliers.faults_of(contents)
        where = contents.where("ZCORN")
        self._faces = [vertical_faces(rock, self._pinch, where)]
        if uses_block_formulas(contents):
            self._faces[:0] = [blocks.block_faces(contents, rock, axis) for axis in range(2)]
            return
        self._faces[:0] = [lateral_faces(rock.geometry, rock.active, axis) for axis in range(2)]
        if "ZCORN" not in contents.lists:
            blocks.warn_of_mismatch(contents, rock)
        elif "OLDTRAN" in contents.seen:
            contents.findings.omit(Omission("OLDTRAN", topic_of("OLDTRANR"), Record(where, [])))

    def at_start(self, rock: Rock) -> list[Joins]:
        """Return the links after the GRID and EDIT sections."""
        contents, records = self._contents, self._contents.records
        in_edit = contents.in_edit["MULTFLT"]
        in_grid = records["MULTFLT"][: len(records["MULTFLT"]) - len(in_edit)]
        sides = multipliers.on_sides(contents.arrays, self.faults, in_grid)
        links = [self._harmonic(rock, axis, sides) for axis in range(3)]
        links.append(self._given(records["NNC"], rock))
        links = self._by_regions(links, records["MULTREGT"])

        edited = self._with_edited_arrays(links, rock)
        links = self._by_sides(links, multipliers.on_sides(edited, self.faults, in_edit))
        links = self._with_edited_links(links, rock)
        for _, cells, values in links:
            is_dropped = (values < _NEGLIGIBLE) | ("NONNC" in contents.seen)
            far = ~are_neighbours(cells[:, is_dropped], contents.shape)
            values[np.flatnonzero(is_dropped)[far]] = 0.0
        return links

    def changed(self, links: list[Joins], entries: Sequence[Entry]) -> list[Joins]:
        """Return the links after some keywords of the schedule, whose factors all multiply."""
        shape = self._contents.shape
        for keyword, records, edit in entries:
            if keyword == "MULTREGT":
                links = self._by_regions(links, records)
                continue
            arrays = Arrays(shape)
            if edit is not None:
                ones = dict.fromkeys(MULTIPLIERS, np.broadcast_to(1.0, shape))
                arrays = self._contents.arrays.edited([edit], ones)
                require_set(arrays[keyword], np.ones(shape, bool), keyword, edit.record.where)
            links = self._by_sides(links, multipliers.on_sides(arrays, self.faults, records))
        return links

    def _harmonic(self, rock: Rock, axis: int, sides: list[Array]) -> Joins:
        cells, halves = self._faces[axis]
        k = self._contents.units.darcy * rock.permeability[..., axis].ravel()
        # NTG narrows the faces along i and j, and not those between the layers.
        halves = halves * k[cells] * (rock.net.ravel()[cells] if axis < 2 else 1.0)
        values = _inverse(_inverse(halves).sum(axis=0)) * self._factors(axis, cells, sides)
        if axis == 2 and self._pinch and self._pinch.through_all:
            bridging = cells[1] > cells[0] + 1
            values[bridging] = self._in_series(rock, k, cells[:, bridging], sides)
        return Joins(axis, cells, values)

    def _in_series(self, rock: Rock, k: Array, cells: Array, sides: list[Array]) -> Array:
        """Return T across pinched-out cells from 1/T = Σ 1/T over all faces on the way."""
        counts = cells[1] - cells[0]
        starts = np.cumsum(counts) - counts
        upper = ranges_of(cells[0], counts)
        pairs = np.array([upper, upper + 1])
        halves = Overlaps.of(rock.geometry, 2, pairs, bottom_areas(rock.geometry, upper)).halves
        # A collapsed cell has no resistance, and one with no permeability lets nothing pass.
        is_collapsed = rock.geometry.volumes.ravel()[pairs] == 0
        resistances = np.where(is_collapsed, 0.0, _inverse(halves * np.nan_to_num(k[pairs])))
        factors = sides[5][pairs[0]] * sides[4][pairs[1]]
        each = np.divide(resistances.sum(axis=0), factors, out=np.inf + factors, where=factors > 0)
        return _inverse(along_columns(np.add, each, starts, starts + counts, 0.0))

    def _factors(self, axis: int, cells: Array, sides: list[Array]) -> Array:
        """Return each face's factor, from those on the sides of its two cells."""
        ahead, behind = sides[2 * axis + 1], sides[2 * axis]
        if axis == 2 and self._pinch and self._pinch.least_multiplier:
            return along_columns(np.minimum, ahead[:-1] * behind[1:], cells[0], cells[1], 1.0)
        return ahead[cells[0]] * behind[cells[1]]  # type: ignore[no-any-return]

    def _by_sides(self, links: list[Joins], sides: list[Array]) -> list[Joins]:
        return [
            Joins(axis, cells, values * (self._factors(axis, cells, sides) if axis >= 0 else 1.0))
            for axis, cells, values in links
        ]

    def _by_regions(self, links: list[Joins], records: list[Record]) -> list[Joins]:
        arrays = self._contents.arrays
        return [
            Joins(axis, cells, values * multipliers.between_regions(arrays, records, cells, axis))
            for axis, cells, values in links
        ]

    def _pairs(self, records: list[Record]) -> Array:
        """Return the two cells of each record, the lesser index first."""
        shape = self._contents.shape
        places = [[record.cell(item, shape) for record in records] for item in (1, 4)]
        indices = np.array(places, dtype=int).reshape(2, -1, 3).transpose(2, 0, 1)
        return np.sort(np.ravel_multi_index(tuple(indices), shape), axis=0)

    def _given(self, records: list[Record], rock: Rock) -> Joins:
        """Return the links of NNC or EDITNNCR between active cells."""
        cells, values = self._pairs(records), np.array([each.size(7, 0.0) for each in records])
        used = rock.active.ravel()[cells].all(axis=0) & (cells[0] != cells[1])
        if not used.all():
            warn(
                f"{records[used.argmin()].where}: {(~used).sum()} of these links do not join two "
                "active cells, and are left out."
            )
        return Joins(-1, cells[:, used], values[used])

    def _with_edited_arrays(self, links: list[Joins], rock: Rock) -> Arrays:
        """Change the links between neighbours as TRANX, TRANY and TRANZ say; return all arrays."""
        contents, shape = self._contents, self._contents.shape
        targets, regular = {edit.target for edit in contents.edits}, {}
        computed = {"PORV": rock.pores, "DEPTH": rock.depths}
        for axis, cells, values in links[:3] if contents.edits else ():
            at = regular[axis] = np.flatnonzero(are_neighbours(cells, shape))
            own = np.bincount(cells[0, at], values[at], rock.active.size)
            computed[f"TRAN{'XYZ'[axis]}"] = own.reshape(shape).astype(float)
        edited = after_edit(contents, computed)
        for name in targets & set(MULTIPLIERS):
            require_set(edited[name], rock.active, name, contents.where(name))
        for axis, cells, values in links[:3]:
            if (name := f"TRAN{'XYZ'[axis]}") in targets:
                require_set(edited[name], rock.active, name, contents.where(name))
                values[regular[axis]] = edited[name].flat[cells[0, regular[axis]]]
                self._warn_of_unused(name, edited[name], cells[0, regular[axis]], rock.active, axis)
        return edited

    def _warn_of_unused(
        self, name: str, given: Array, used: Array, active: Array, axis: int
    ) -> None:
        unused = (given > 0) & active & np.roll(active, -1, axis)
        unused[(slice(None),) * axis + (-1,)] = False
        unused.flat[used] = False
        if unused.any():
            warn(
                f"{self._contents.where(name)}: {name} is given between {unused.sum()} pairs of "
                "neighbours that do not touch. As in OPM Flow they stay apart; NNC would join them."
            )

    def _of_far_cells(self, keyword: str) -> list[Record]:
        """Return the records of a keyword whose two cells are no neighbours."""
        records = self._contents.records[keyword]
        near = are_neighbours(self._pairs(records), self._contents.shape)
        return [records[at] for at in np.flatnonzero(~near)]

    def _with_edited_links(self, links: list[Joins], rock: Rock) -> list[Joins]:
        """Multiply as EDITNNC says, and replace as EDITNNCR does. Neighbours are not meant."""
        contents, size = self._contents, rock.active.size
        scaled, replaced = self._of_far_cells("EDITNNC"), self._of_far_cells("EDITNNCR")
        if not (records := scaled + replaced):
            return links
        names, name_of = np.unique([size, 1] @ self._pairs(records), return_inverse=True)
        factors = np.ones(len(names))
        np.multiply.at(factors, name_of[: len(scaled)], [each.size(7, 1.0) for each in scaled])
        factors[name_of[len(scaled) :]] = 0.0
        for _, cells, values in links:
            at = find(names, cells[0].astype(np.int64) * size + cells[1])
            values *= np.where(at >= 0, factors[at], 1.0)
        last = dict(zip(name_of[len(scaled) :].tolist(), replaced, strict=True))
        return links + self._by_regions(
            [self._given(list(last.values()), rock)], contents.records["MULTREGT"]
        )


def joined(links: list[Joins]) -> tuple[Array, Array]:
    """Return the pairs of cells of all open links in rows, and their T."""
    cells, values = (
        np.hstack([each.cells for each in links]),
        np.hstack([each.values for each in links]),
    )
    return np.ascontiguousarray(cells[:, values > 0].T, dtype=np.int32), values[values > 0]
