"""Seeded decks with throws, pinch-outs, edits, aquifers and a schedule, for OPM Flow and for us.

They keep to what Flow 2022.10 computes as the format's manual says. docs/reference/decks.md has the
rest.
"""

import numpy as np
import scipy.ndimage
from decks import array_text

import felod_dolfinx as felod

KINDS = ("throws", "pinch", "small cells", "gaps", "blocks")


def corner_text(x, y, depths, lean=0.0):
    """COORD and ZCORN for pillars at x and y, and depths indexed [i, j, k, a, b, c]."""
    lean = np.broadcast_to(lean, (*x.shape, 2))
    ends = np.dstack([x, y, 0 * x + 900, x + lean[..., 0], y + lean[..., 1], 0 * x + 1200])
    zcorn = depths.transpose(3, 0, 4, 1, 5, 2)
    return [array_text("COORD", ends.transpose(2, 0, 1)), array_text("ZCORN", zcorn)]


def layered(levels):
    """Depths of the corners from those of the layers' limits at the pillars, [i, j, k]."""
    return np.lib.stride_tricks.sliding_window_view(levels, (2, 2, 2)).copy()


def _corners(rng, shape, kind):
    nx, ny, nz = shape
    x, y = np.meshgrid(*(np.cumsum(rng.uniform(40, 90, n + 1)) for n in (nx, ny)), indexing="ij")
    thickness = rng.uniform(2, 8, (nx + 1, ny + 1, nz + 1))
    if kind != "small cells":
        thickness[:3, :3, 2] = 0.0  # layer 2 wedges out, and four of its cells collapse
    else:
        thickness[:3, :3, 2], thickness[-3:, -3:, 3] = 0.01, 0.4
    depths = layered(1000 + 0.02 * x[..., None] + thickness.cumsum(axis=2)).round(3)
    # Two faults, whose throws vary along them and change their sign.
    throws = [rng.uniform(-12, 12, n + 1).round(3) for n in (ny, nx)]
    along_j, along_i = (np.lib.stride_tricks.sliding_window_view(each, 2) for each in throws)
    depths[nx // 2 :] += along_j[None, :, None, None, :, None]
    depths[:, ny // 2 + 1 :] += along_i[:, None, None, :, None, None]
    if kind == "gaps":
        depths[1:4, 1:4, 3:] += 1.5
    x, y = (each + rng.uniform(-8, 8, x.shape) for each in (x, y))
    return corner_text(x, y, depths, rng.uniform(-25, 25, (*x.shape, 2)))


def _blocks(rng, shape):
    sizes = {"DX": (50, 70), "DY": (50, 70), "DZ": (3, 8)}
    lines = [array_text(name, rng.uniform(*ends, shape)) for name, ends in sizes.items()]
    return [*lines, array_text("TOPS", 1000 + rng.uniform(0, 6, shape[:2]))]


def _grid(rng, shape, kind):
    nx, ny, nz = shape
    active = rng.uniform(size=shape) > 0.05
    active[[0, -1]] = active[:, [0, -1]] = active[:3, :3] = active[-3:, -3:] = True
    lines = _blocks(rng, shape) if kind == "blocks" else _corners(rng, shape, kind)
    lines += [array_text(f"PERM{axis}", rng.lognormal(4, 1, shape)) for axis in "XYZ"]
    names = ["NTG", "MULTX", "MULTY-", "MULTZ", "MULTPV"] + ["MULTZ-"] * (kind != "small cells")
    lines += [array_text(name, rng.uniform(0.4, 1, shape)) for name in names]
    lines += [array_text("PORO", rng.uniform(0.15, 0.25, shape)), array_text("ACTNUM", active)]
    regions = rng.integers(1, 4, shape)
    regions[0, -1] = 1  # the cells of the NNC
    lines += [array_text("MULTNUM", regions)]
    lines += {
        "pinch": ["PINCH\n0.01 /"],
        "small cells": [f"MINPV\n400 /\nPINCH\n0.05 GAP 1* TOPBOT {rng.choice(['TOP', 'ALL'])} /"],
    }.get(kind, [])
    across = [(nx // 2, 2, k, nx // 2 + 1, 2, m) for k in range(1, nz) for m in (k + 1, k - 1) if m]
    scaled = "\n".join(" ".join(map(str, row)) + " 0.3 /" for row in across)
    body = "\n".join(lines)
    return f"""GRID
INIT
{body}
OPERATE
PERMY 1 {nx} 1 2 1 {nz} MULTA PERMX 0.5 3 /
/
MULTIREG
PERMZ 0.2 2 M /
/
MAXVALUE
PERMX 400 /
/
FAULTS
F1 {nx // 2} {nx // 2} 1 {ny - 1} 1 {nz} X /
F2 2 {nx} {ny // 2 + 2} {ny // 2 + 2} 2 {nz} Y- /
/
MULTFLT
F1 0.9 /
F2 0.6 /
F1 {rng.uniform(0.2, 0.8):.3f} /
/
MULTREGT
1 2 {rng.uniform(0.1, 0.8):.3f} XY ALL M /
3 1 {rng.uniform(0.1, 0.8):.3f} XYZ ALL M /
/
NNC
1 {ny} {nz} 1 {ny} {nz - 2} 0.7 /
/
EDIT
MULTIPLY
TRANX {rng.uniform(0.3, 2):.3f} 1 {nx} 1 3 1 {nz} /
PORV 2 1 {nx} {ny} {ny} 1 1 /
/
EQUALS
TRANZ 4 {nx} {nx} 1 2 1 2 /
/
MAXVALUE
TRANY 6 /
/
EDITNNC
{scaled}
/"""


def _schedule(rng, shape):
    nx, ny, nz = shape
    rate = rng.uniform(40, 80)
    return f"""SCHEDULE
WELSPECS
I1 G 1 1 1* WATER /
P1 G {nx} {ny} 1005 WATER /
P2 G {nx} 1 1* WATER /
/
COMPDAT
I1 2* 1 {nz} OPEN 2* 0.2 1* 1 /
P1 2* 1 2 OPEN 2* 0.2 /
P2 2* 1 {nz} OPEN 2* 0.2 /
/
WCONINJH
I1 WATER OPEN {rate:.1f} /
/
WCONHIST
P1 OPEN WRAT 0 {0.6 * rate:.1f} /
/
WCONPROD
P2 OPEN BHP 5* 70 /
/
TSTEP
0.0625 0.125 /
WELSPECS
P3 G 1 {ny} 1* WATER /
/
COMPDAT
P3 2* 2 4 OPEN 2* 0.2 /
P1 2* {nz} {nz} OPEN 1* 2.5 0.2 /
/
WCONPROD
P3 OPEN WRAT 1* {0.3 * rate:.1f} 3* 40 /
/
WPIMULT
P2 {rng.uniform(0.3, 0.8):.2f} /
/
DATES
1 JAN 2020 '09:00:00' /
/
WELOPEN
P2 SHUT 0 0 2 /
P1 STOP /
/
WELTARG
P3 WRAT {0.5 * rate:.1f} /
/
MULTFLT
F1 0.2 /
/
TSTEP
2*0.125 /
WELOPEN
P3 SHUT /
/
WCONINJE
I1 WATER OPEN RATE {20 * rate:.1f} 1* 125 /
/
WCONHIST
P1 OPEN RESV 0 {0.4 * rate:.1f} /
/
WPIMULT
P2 1.5 0 0 1 /
/
TSTEP
0.25 /
WELOPEN
P3 OPEN /
/
WELPI
P2 {rng.uniform(2, 6):.2f} /
/
DATES
2 JAN 2020 '06:00:00' /
3 JAN 2020 /
/
END
"""


def field_deck(seed):
    """Return a deck of one of the `KINDS`. Every other one has an aquifer."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    shape = nx, ny, nz = tuple(int(n) for n in rng.integers([6, 6, 5], [9, 8, 7]))
    regions = 1 + (np.indices(shape)[0] >= nx // 2)
    aquifer = f"AQUFETP\n1 1000 104 1e9 1e-6 3 1 /\n/\nAQUANCON\n1 1 1 2 {ny} 3 {nz} I- /\n/"
    return f"""RUNSPEC
DIMENS
{nx} {ny} {nz} /
METRIC
WATER
GRIDOPTS
YES 3 /
FAULTDIM
4 /
WELLDIMS
5 20 2 5 /
TABDIMS
2 1 10* 2 /
EQLDIMS
2 /
REGDIMS
1 1 0 3 2* 3 /
AQUDIMS
4* 1 100 /
UNIFOUT
START
1 JAN 2020 /
{_grid(rng, shape, kind)}
PROPS
PVTW
100 1.04 1e-7 {rng.uniform(0.4, 1.2):.3f} 0 /
ROCKOPTS
2* SATNUM /
ROCK
100 2e-6 /
100 6e-6 /
DENSITY
800 1030 1 /
REGIONS
{array_text("SATNUM", regions[::-1])}
{array_text("EQLNUM", regions)}
SOLUTION
EQUIL
1000 100 /
1010 103 /
{aquifer * (seed % 2)}
SUMMARY
WWIR
/
WWPR
/
WBHP
/
{_schedule(rng, shape)}"""


def links_of(deck):
    """A row for each link of a problem: its two cells and its T, in the deck's units."""
    return np.column_stack(deck.field.links_after(0))


def link_errors(found, expected):
    """Each link's difference, relative to its T plus a thousandth of the median T."""
    rows = np.vstack([found, expected])
    pairs, which = np.unique(rows[:, :2], axis=0, return_inverse=True)
    ours = np.arange(len(rows)) < len(found)
    one, other = (np.bincount(which.ravel(), rows[:, 2] * mask) for mask in (ours, ~ours))
    return pairs, np.abs(one - other) / (other + 1e-3 * np.median(other))


def well_errors(deck, expected, **options):
    """The largest differences from Flow's rates and pressures, relative to the largest of each."""
    solver = felod.VolumeSolver(deck, **options)
    history = felod.solve_transient(
        solver, deck.times, capacity=deck.capacity, initial=deck.initial, substeps=False
    )
    exact = np.array(list(expected.values()))
    pressures = {n: p + deck.heads_at(n, deck.times) for n, p in history.pressures.items()}
    found = np.array([[history.rates[name], pressures[name]] for name in expected])
    found[:, 1] *= exact[:, 1] > 0  # Flow gives a shut well no pressure
    return np.abs(found - exact).max(axis=(0, 2)) / np.abs(exact).max(axis=(0, 2))


def thrown_deck(shape, throw, *, tip=False, seed=0):
    """Rough layers with one fault of so many cells' throw, which may die out along its length."""
    rng, (nx, ny, nz) = np.random.default_rng(seed), shape
    x, y, z = np.meshgrid(*(np.arange(n + 1.0) for n in shape), indexing="ij")
    depths = layered(1000 + 2 * z + 3 * np.sin(x / 9) * np.cos(y / 7))
    throws = 2.0 * throw * (np.clip(np.linspace(-0.3, 1, ny + 1), 0, 1) if tip else np.ones(ny + 1))
    along_j = np.lib.stride_tricks.sliding_window_view(throws, 2)
    depths[nx // 2 + 1 :] += along_j[None, :, None, None, :, None]
    k = np.exp(4 + scipy.ndimage.gaussian_filter(rng.normal(0, 7, shape), (2, 2, 0.5)))
    body = "\n".join([*corner_text(20 * x[..., 0], 20 * y[..., 0], depths), array_text("PERMX", k)])
    return f"""RUNSPEC
DIMENS
{nx} {ny} {nz} /
WATER
METRIC
WELLDIMS
2 {nz} 1 2 /
GRID
{body}
COPY
PERMX PERMY /
PERMX PERMZ /
/
MULTIPLY
PERMZ 0.1 /
/
PORO
{nx * ny * nz}*0.2 /
PROPS
PVTW
100 1 1e-6 0.5 0 /
ROCK
100 1e-5 /
DENSITY
800 1000 1 /
SOLUTION
EQUIL
1000 100 /
SCHEDULE
WELSPECS
I G 2 2 1000 WATER /
P G {nx - 1} {ny - 1} 1000 WATER /
/
COMPDAT
'*' 2* 1 {nz} OPEN 2* 0.2 /
/
WCONINJE
I WATER OPEN BHP 2* 110 /
/
WCONPROD
P OPEN BHP 5* 90 /
/
TSTEP
1 /
END
"""
