"""An Eclipse deck as a finite volume problem for water.

With the depth z, the potential u = p - ρ g z drives the flow, and T k / (μ B) gives surface rates.
"""

import dataclasses
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from felod_dolfinx.io import deck_geometry
from felod_dolfinx.io.deck_keywords import DeckKeywords, Record
from felod_dolfinx.io.deck_wells import FIELD, METRIC, Rock, wells_of
from felod_dolfinx.io.eclipse_syntax import Deck
from felod_dolfinx.io.text import read_text
from felod_dolfinx.models.volumes.network import Bore, Network, harmonic_links
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.exceptions import InputError, require_choice, warn
from felod_dolfinx.runtime.parallel import on_all_ranks


def _rock(keywords: DeckKeywords, arrays: dict[str, Array], path: Path, barrel: float) -> Rock:
    """Find the active cells and their geometry."""
    shape, active = keywords.shape, np.ones(keywords.shape, dtype=bool)
    for name in {"ACTNUM", "PORO", "NTG"} & set(arrays):
        active &= arrays[name] != 0
    if {"COORD", "ZCORN"} <= set(keywords.lists):
        geometry = deck_geometry.of_corners(
            keywords.lists["COORD"], keywords.lists["ZCORN"], active, path
        )
    else:
        geometry = deck_geometry.of_blocks(arrays, active, path)
    net = arrays.get("NTG", np.ones(shape))
    active &= geometry.volumes > 0
    for name in {"MINPV", "MINPORV"} & set(keywords.single):
        pores = barrel * geometry.volumes * net * arrays.get("PORO", np.nan)
        active &= ~(pores < keywords.single[name].number(1))
    names = "PERMX", "PERMY", "PERMZ"
    for name in (*names, "NTG", *(name for name in arrays if name.startswith("MULT"))):
        values = arrays.get(name, net if name == "NTG" else np.full(shape, np.nan))[active]
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"{path}: {name} must be set in every active cell, and not negative.")
    if not active.any():
        raise InputError(f"{path}: no cell is active.")
    permeability = np.stack([np.where(active, arrays[name], 0.0) for name in names], axis=-1)
    return Rock(geometry, permeability, np.where(active, net, 0.0), active)


def _multipliers(keywords: DeckKeywords, arrays: dict[str, Array]) -> Array:
    """Return the factor on the face between each cell and the next along each axis."""
    shape, faults = keywords.shape, keywords.tables["FAULTS"]
    result, names = np.ones((*shape, 3)), dict.fromkeys(record.text(1) for record in faults)
    factors = {n: r.number(2) for r in keywords.tables["MULTFLT"] for n in r.matching(names)}
    for axis, letter in enumerate("XYZ"):
        result[..., axis] = arrays.get(f"MULT{letter}", 1.0)
        if (backward := arrays.get(f"MULT{letter}-")) is not None:
            result[..., axis] *= np.roll(backward, -1, axis)
    for record, axis, box in _fault_boxes(keywords):
        if (factor := factors.get(record.text(1), 1.0)) < 0:
            raise record.error("the multiplier of this fault is negative.")
        result[..., axis][box] *= factor
    return result


def _fault_boxes(keywords: DeckKeywords) -> Iterator[tuple[Record, int, tuple[slice, ...]]]:
    """Give each record of FAULTS with its axis, and the cells whose upper faces it names."""
    for record in keywords.tables["FAULTS"]:
        face = record.text(8).upper().translate(str.maketrans("IJK", "XYZ", "+"))
        require_choice(f"{record.where}: the face", face, ("X", "Y", "Z", "X-", "Y-", "Z-"))
        axis, ends = (
            "XYZ".index(face[0]),
            [record.index(2 + i, keywords.shape[i // 2]) for i in range(6)],
        )
        box = np.reshape(ends, (3, 2)) + np.arange(2)
        box[axis] -= face.endswith("-")
        yield record, axis, tuple(slice(max(low, 0), high) for low, high in box)


def _fault_faces(keywords: DeckKeywords) -> dict[str, tuple[Array, Array]]:
    """Return the cells and the sides of each fault's faces."""
    found = defaultdict(list)
    for record, axis, box in _fault_boxes(keywords):
        cells = np.ravel_multi_index(tuple(np.mgrid[box]), keywords.shape).ravel()
        found[record.text(1)].append([cells, 0 * cells + 2 * axis + 1])
    return {name: tuple(np.hstack(parts)) for name, parts in found.items()}


def _mean_widths(rock: Rock) -> list[Array]:
    """Return the mean width of each row of active cells, along each axis."""
    sizes, places, widths = rock.geometry.sizes[rock.active], np.nonzero(rock.active), []
    for axis, count in enumerate(rock.active.shape):
        sums, counts = (np.bincount(places[axis], w, count) for w in (sizes[:, axis], None))
        widths.append(np.where(counts > 0, sums / np.maximum(counts, 1), sizes[:, axis].mean()))
    return widths


class DeckProblem(VolumeProblem):
    """A deck's water and the wells of its first report step, in a closed reservoir.

    Its u is the potential p - ρ g z. Its grid has the mean width of each row of cells, with z
    downwards from the top.

    Attributes:
        units: The names of the units of "rate" and "pressure".
        heads: ρ g z at each well's reference depth: its bottom-hole pressure minus its u.
        cell_heads: The same in each cell.
        signs: 1 for each injector and -1 for each producer.
        names: All wells, in the order of WELSPECS. Shut ones are not among the `wells`.
        capacity, initial: For `solve_transient`, in days, if the deck gives them.
    """

    cell_heads: Array

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        room = memory_per_rank(comm)
        with on_all_ranks(comm):
            self._keywords = keywords = DeckKeywords(Deck(read_text(path), path), room)
            keywords.run()
            self._units = units = FIELD if "FIELD" in keywords.flags else METRIC
            self.units = units.names
            _require_one_set_of_units(keywords)
            self._path = path
            self._arrays = keywords.by_cell(inherited=("DX", "DY", "DZ"))
            self._rock = rock = _rock(keywords, self._arrays, path, units.barrel)
            self._read_water()
            widths = _mean_widths(rock)
            bounds = [[0.0] * 3, [each.sum() for each in widths]]
            grid = Grid(
                rock.permeability, diagonal=True, widths=widths, active=rock.active, bounds=bounds
            )
            self._read_state(widths)
        self._set_grid(grid, comm)
        with on_all_ranks(comm):
            self.network = self._connected()
            self.faults = _fault_faces(keywords)
        self.wells = self.network.wells

    def _read_water(self) -> None:
        keywords, path = self._keywords, self._path
        if "PVTW" not in keywords.single:
            raise InputError(f"{path} has no PVTW, so the water's viscosity is not known.")
        self._water = water = keywords.single["PVTW"]
        self._expansion = water.number(2, 1.0)
        self._viscosity = water.number(4, 0.5)
        if min(self._expansion, self._viscosity) <= 0:
            raise water.error("the volume factor and the viscosity must be positive.")
        self._other_phases = sorted({"OIL", "GAS"} & keywords.flags)
        if others := " and ".join(self._other_phases).lower():
            warn(f"{path} also has {others}. It runs as water alone.")
        self._weight = self._units.gravity * _density(keywords, path) / self._expansion
        self.cell_heads = self._weight * self._rock.geometry.depths

    def _read_state(self, widths: list[Array]) -> None:
        """Set the capacity and the initial potential."""
        single, units = self._keywords.single, self._units
        pores = self._rock.net * np.nan_to_num(self._arrays.get("PORO", 0.0))
        of_rock = single["ROCK"].number(2, 0.0) if "ROCK" in single else 0.0
        compressibility = self._water.number(3, 4e-5 / units.bar) + of_rock
        self.capacity = Grid(
            units.barrel * pores * compressibility / self._expansion, widths=widths
        )
        if len(pressure := self._keywords.lists.get("PRESSURE", np.empty(0))) == pores.size:
            self.initial = Grid(
                pressure.reshape(pores.shape[::-1]).T - self.cell_heads, widths=widths
            )
        elif "EQUIL" in single:
            self.initial = single["EQUIL"].number(2) - self._weight * single["EQUIL"].number(1, 0.0)

    def _bores(self, rock: Rock, mobility: float) -> list[Bore]:
        """Open the wells, and set their `names`, `heads` and `signs`."""
        units, bores, heads, signs = self._units, [], {}, {}
        given = wells_of(
            self._keywords.schedule, rock, units, self._expansion, not self._other_phases
        )
        for name, well in given.items():
            factors = {cell: factor for cell, factor in well.factors.items() if factor > 0}
            if not (well.sign and factors):
                warn(f"Well '{name}' is shut, has no control, or is open to no active cell.")
                continue
            heads[name] = self._weight * well.depth(rock.geometry.depths)
            signs[name] = well.sign
            limit = well.pressure - heads[name]
            control: dict[str, Any] = {"pressure": limit}
            if math.isfinite(well.rate):
                control = {"rate": well.sign * well.rate, "pressure_limit": limit}
            place = [self.faces[axis][well.head[axis] :][:2].mean() for axis in range(2)]
            at = tuple(np.transpose(list(factors)))
            cells = np.ravel_multi_index(at, rock.active.shape)
            indices = mobility * np.array(list(factors.values()))
            # A deck gives no path, so the cells follow each other along their longest run.
            lengths = rock.geometry.sizes[at][:, 2 - np.ptp(at, axis=1)[::-1].argmax()]
            along = np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()])
            bores.append(Bore(Well(name, place, units.foot / 2, **control), cells, indices, along))
        if not bores:
            raise InputError(
                f"{self._path}: no well is open in the first report step, so nothing flows."
            )
        self.names = list(given)
        self.heads = heads
        self.signs = signs
        return bores

    def _connected(self) -> Network:
        """Make all that depends on the permeability."""
        rock = dataclasses.replace(self._rock, permeability=self.coefficient.values)
        mobility, geometry = 1 / (self._viscosity * self._expansion), rock.geometry
        bores = self._bores(rock, mobility)
        # NTG narrows the faces along i and j, and not those between the layers.
        k = self._units.darcy * mobility * rock.permeability
        k[..., :2] *= rock.net[..., None]
        multipliers = _multipliers(self._keywords, self._arrays) * geometry.dips
        links = harmonic_links(k * geometry.lower, k * geometry.upper, multipliers)
        return Network(self.faces, rock.active, geometry.volumes, links, bores, [], 0 * rock.net)

    def potentials(self, pressures: Mapping[str, float]) -> dict[str, float]:
        """Turn bottom-hole pressures by name into what `solve` takes."""
        return {name: value - self.heads.get(name, 0.0) for name, value in pressures.items()}

    def check_water(self, u: Array) -> None:
        """Warn if the water's properties at these potentials are not those that were taken."""
        away = np.nanmax(np.abs(u + self.cell_heads - self._water.number(1)))
        default = 4e-5 / self._units.bar
        if (
            change := away * (self._water.number(3, default) + abs(self._water.number(5, 0.0)))
        ) > 1e-3:
            warn(
                "The water's volume factor and viscosity are taken at PVTW's reference pressure. "
                f"In the reservoir they differ from that by up to {change:.1%}."
            )


def _density(keywords: DeckKeywords, path: Path) -> float:
    """Return the water's density at the surface, or zero with no gravity."""
    single, usual = keywords.single, 62.366 if "FIELD" in keywords.flags else 999.014
    if "NOGRAV" in keywords.flags:
        return 0.0
    if "DENSITY" in single:
        return single["DENSITY"].number(2, usual)
    if "GRAVITY" in single:
        return usual * single["GRAVITY"].number(2, 1.0)
    raise InputError(f"{path} has no DENSITY. Add it, or NOGRAV.")


def _require_one_set_of_units(keywords: DeckKeywords) -> None:
    single, field = keywords.single, "FIELD" in keywords.flags
    for name, own in (
        ("GRIDUNIT", "FEET" if field else "METRES"),
        ("FILEUNIT", "FIELD" if field else "METRIC"),
    ):
        if name in single and single[name].text(1, own).upper() != own:
            raise single[name].error(f"the units differ from the deck's, {own}. Convert the data.")
    if "TABDIMS" in single and single["TABDIMS"].number(2, 1.0) > 1:
        warn(f"{single['TABDIMS'].where}: the first PVT table is taken for all regions.")


def read_deck(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> DeckProblem:
    """Read an Eclipse deck as a problem for `VolumeSolver`. Collective.

    Rates are at the surface, per day. u is the potential: add ``heads[name]`` to a well's pressure
    for its bottom-hole pressure, and `cell_heads` to u for the cells' pressures.
    """
    return DeckProblem(Path(path), comm)
