"""A deck's cells: their shapes, their pore volumes, and which of them are active."""

import functools
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.io.deck import corners
from felod_dolfinx.io.deck.arrays import MULTIPLIERS, REGION_SETS, Arrays, require_set
from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.models.volumes.corner_points import CornerPoints
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

_PERMEABILITIES = "PERMX", "PERMY", "PERMZ"


@dataclass(frozen=True)
class Rock:
    """The cells. The arrays are indexed [i, j, k].

    Attributes:
        geometry: Their corners.
        active: The mask of those that carry flow.
        too_small: The mask of those that MINPV alone has made inactive.
        depths: The depths of their centres.
        pores: Their pore volumes; NaN if the deck has no porosity.
        net: Their net-to-gross ratios.
        permeability: Their three permeabilities. Those of inactive cells may be anything.
        is_aquifer: The mask of those that belong to a numerical aquifer.
    """

    geometry: CornerPoints
    active: Array
    too_small: Array
    depths: Array
    pores: Array
    net: Array
    permeability: Array
    is_aquifer: Array

    @functools.cached_property
    def mean_depth(self) -> float:
        """That of the active cells."""
        return float(self.depths[self.active].mean())


def after_edit(contents: Contents, computed: dict[str, Array]) -> Arrays:
    """Return the arrays after the EDIT section, given those that follow from the grid.

    The multipliers among them are that section's own.
    """
    ones, zeros = (np.broadcast_to(value, contents.shape) for value in (1.0, 0.0))
    start = dict.fromkeys((*MULTIPLIERS, "MULTPV"), ones)
    start |= dict.fromkeys(("TRANX", "TRANY", "TRANZ"), zeros)
    return contents.arrays.edited(contents.edits, start | computed)


def _geometry(contents: Contents, active: Array) -> CornerPoints:
    lists = contents.lists
    if len(systems := contents.records["COORDSYS"]) > 1:
        raise systems[1].error("several reservoirs are not supported. Give one grid.")
    if contents.first("COORDSYS").text(3, "INCOMP").upper() == "COMP":
        raise contents.first("COORDSYS").error("a completed circle is not supported.")
    if {"COORD", "ZCORN"} <= set(lists):
        return corners.from_lists(lists["COORD"], lists["ZCORN"], active, contents.where("ZCORN"))
    if given := {"COORD", "ZCORN"} & set(lists):
        raise InputError(f"{contents.where(min(given))}: COORD and ZCORN need each other.")
    if not {"DX", "DY", "DZ"} & set(contents.arrays):
        raise InputError(f"{contents.path} has no grid. Give COORD and ZCORN, or DX, DY and DZ.")
    return corners.from_blocks(contents.arrays, lists.get("DEPTHZ"), str(contents.path))


def _pores_and_depths(contents: Contents, geometry: CornerPoints) -> tuple[Array, Array]:
    arrays = contents.arrays
    volumes, depths = geometry.volumes, geometry.centres[..., 2]
    if uses_block_formulas(contents):
        volumes = arrays["DX"] * arrays["DY"] * arrays["DZ"]
        depths = np.where(np.isnan(arrays["TOPS"]), depths, arrays["TOPS"] + arrays["DZ"] / 2)
    pores = contents.units.barrel * volumes * arrays["NTG"] * arrays["PORO"] * arrays["MULTPV"]
    edited = after_edit(contents, {"PORV": pores, "DEPTH": depths})
    pores = edited["PORV"] * edited["MULTPV"]
    # Of the records for one region, the last holds.
    by_region = {
        (REGION_SETS[record.choice(3, REGION_SETS, "M")], record.number(1)): record
        for record in contents.records["MULTREGP"]
    }
    for region, record in by_region.items():
        pores[arrays.in_region(record, *region)] *= record.size(2, 1.0)
    return pores, edited["DEPTH"]


def uses_block_formulas(contents: Contents) -> bool:
    """Tell whether a deck of blocks asks for Eclipse's formulas in place of overlapping faces."""
    return "OLDTRAN" in contents.seen and "ZCORN" not in contents.lists


def _with_aquifer_cells(rock: Rock, contents: Contents) -> Rock:
    """Make the cells of AQUNUM active, with their own pores, depths and permeabilities."""
    pores, depths, permeability = (a.copy() for a in (rock.pores, rock.depths, rock.permeability))
    for record in contents.records["AQUNUM"]:
        cell, volume = record.cell(2, contents.shape), record.size(5) * record.size(6)
        porosity = record.size(7, float(contents.arrays["PORO"][cell]))
        if not rock.geometry.volumes[cell] * volume * porosity * record.size(8) > 0:
            raise record.error(
                "the cell needs a volume in the grid, and its sizes must be positive."
            )
        pores[cell], permeability[cell] = contents.units.barrel * volume * porosity, record.size(8)
        depths[cell] = record.number(9, float(depths[cell]))
    active, net = rock.active | rock.is_aquifer, np.where(rock.is_aquifer, 1.0, rock.net)
    return Rock(
        rock.geometry,
        active,
        rock.too_small & ~active,
        depths,
        pores,
        net,
        permeability,
        rock.is_aquifer,
    )


def rock_of(contents: Contents) -> Rock:
    """Find the cells."""
    arrays = contents.arrays
    arrays.fill_downwards("DX", "DY", "DZ", "PORO", *_PERMEABILITIES)
    allowed = arrays["ACTNUM"] != 0
    geometry = _geometry(contents, allowed)
    pores, depths = _pores_and_depths(contents, geometry)
    allowed &= (geometry.volumes > 0) & (pores != 0) & (arrays["NTG"] != 0)
    least = max(contents.first(name).size(1, 0.0) for name in ("MINPV", "MINPORV"))
    too_small = allowed & (pores < np.where(np.isnan(arrays["MINPVV"]), least, arrays["MINPVV"]))
    is_aquifer = np.zeros(contents.shape, dtype=bool)
    for record in contents.records["AQUNUM"]:
        is_aquifer[record.cell(2, contents.shape)] = True
    if not (active := allowed & ~too_small & ~is_aquifer).any():
        raise InputError(f"{contents.path}: no cell is active.")

    checked = {name: arrays[name] for name in (*_PERMEABILITIES, "NTG", *MULTIPLIERS)}
    checked |= {} if np.isnan(pores[active]).all() else {"PORO": pores}
    for name, values in (checked | {"DEPTH": np.abs(depths)}).items():
        with contents.findings.collecting():
            require_set(values, active, name, contents.where(name))
    permeability = np.stack([arrays[name] for name in _PERMEABILITIES], axis=-1)
    net = np.where(active, arrays["NTG"], 0.0)
    rock = Rock(geometry, active, too_small, depths, pores, net, permeability, is_aquifer)
    return _with_aquifer_cells(rock, contents) if is_aquifer.any() else rock
