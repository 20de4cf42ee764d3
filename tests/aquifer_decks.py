"""Seeded decks with aquifers, efficiency factors and a ban on crossflow, for OPM Flow and for us.

Flow takes many short steps where we are given a few long report steps.
"""

import numpy as np
from decks import array_text

import felod_dolfinx as felod

KINDS = ("Carter-Tracy", "influence table", "numerical", "efficiency", "no crossflow")
REPORTS, LENGTH = 6, 30.0


def _aquifer(rng, kind, shape, metre, bar):
    _, ny, nz = shape
    face = f"1 1 1 2 {ny} 1 {nz} I-"
    if kind == "numerical":
        area, length = rng.uniform(2e4, 2e5) * metre**2, rng.uniform(500, 3000) * metre
        cells = [f"1 1 1 1 {area:.0f} {length:.0f} 0.25 300 {2005 * metre:.1f} /"]
        cells += [f"1 1 1 2 {3 * area:.0f} {4 * length:.0f} 1* 200 {2020 * metre:.1f} /"]
        option = f"{rng.uniform(0.5, 2):.2f} {rng.integers(2)}"
        return "AQUNUM\n" + "\n".join(cells) + f"\n/\nAQUCON\n{face} {option} /\n/", "", ""
    if kind not in KINDS[:2]:
        return "", "", ""
    sizes = f"{rng.uniform(20, 300):.0f} 0.2 {2e-5 / bar:.4g} {rng.uniform(800, 4000) * metre:.0f}"
    sizes += f" {30 * metre:.1f} {rng.uniform(30, 120):.0f} 1 {1 + KINDS.index(kind)}"
    table = "AQUTAB\n0.1 0.32\n0.5 0.62\n2 1.03\n6 1.58\n20 3.33 /"
    aquifer = f"AQUCT\n1 {2000 * metre:.1f} {202 * bar:.2f} {sizes} /\n/\nAQUANCON\n{face} /\n/"
    return "", table, aquifer


def aquifer_deck(seed, parts=1):
    """Return a deck of one of the `KINDS`, with each report step cut into so many parts."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    shape = nx, ny, nz = tuple(int(n) for n in rng.integers([6, 5, 3], [10, 8, 5]))
    units, metre, bar, cube = ("FIELD", 3.28, 14.5, 6.29) if seed % 2 else ("METRIC", 1, 1, 1)
    cells, table, aquifer = _aquifer(rng, kind, shape, metre, bar)
    rock = [array_text(f"PERM{axis}", rng.lognormal(3, 0.7, shape)) for axis in "XYZ"]
    rock += [array_text("NTG", rng.uniform(0.6, 1, shape))]
    is_layered, rate = kind == "no crossflow", rng.uniform(60, 120) * cube
    ban, steps = "NO" if is_layered else "YES", f"TSTEP\n{3 * parts}*{LENGTH / parts} /"
    rock += [array_text("MULTZ", np.full(shape, 1e-4 if is_layered else 1.0))]
    shares = rng.uniform(0.5, 0.9, 3).round(2) if kind == "efficiency" else np.ones(3)
    body = "\n".join(rock)
    return f"""RUNSPEC
DIMENS
{nx} {ny} {nz} /
{units}
WATER
WELLDIMS
3 9 4 3 /
EQLDIMS
2 /
AQUDIMS
2 2 2 100 2 100 /
UNIFOUT
GRID
TOPS
{nx * ny}*{2000 * metre:.1f} /
DX
{nx * ny * nz}*{200 * metre:.1f} /
DY
{nx * ny * nz}*{150 * metre:.1f} /
DZ
{nx * ny * nz}*{10 * metre:.1f} /
PORO
{nx * ny * nz}*0.2 /
{body}
{cells}
PROPS
PVTW
{200 * bar} 1.02 {1e-5 / bar:.4g} 0.6 0 /
ROCK
{200 * bar} {6e-5 / bar:.4g} /
DENSITY
{"50 64 0.06" if seed % 2 else "800 1030 1"} /
{table}
REGIONS
EQUALS
EQLNUM 1 /
EQLNUM 2 4* {nz} {nz} /
/
SOLUTION
EQUIL
{2000 * metre:.1f} {200 * bar} /
{2000 * metre:.1f} {(170 if is_layered else 200) * bar} /
{aquifer}
SUMMARY
WWIT
/
WWPT
/
WBHP
/
SCHEDULE
GRUPTREE
NORTH PLAIN /
/
WELSPECS
I SOUTH 3 2 {2000 * metre:.1f} WATER 2* SHUT {ban} /
P NORTH {nx} {ny} {2000 * metre:.1f} WATER 2* SHUT {ban} /
/
COMPDAT
'*' 2* 1 {nz} OPEN 2* {0.2 * metre:.2f} /
/
WCONINJE
I WATER OPEN RATE {rate / 3:.1f} 1* {260 * bar} /
/
WCONPROD
P OPEN WRAT 1* {rate:.1f} 3* {150 * bar} /
/
GEFAC
NORTH {shares[0]} /
PLAIN {shares[1]} /
/
{steps}
WCONPROD
P OPEN BHP 5* {145 * bar} /
/
WEFAC
I {shares[2]} /
/
{steps}
END
"""


def volume_errors(deck, expected):
    """Return the largest differences from Flow's volumes and pressures in any report step.

    A volume counts on the well's largest, and a pressure on the largest change of one.
    """
    history = felod.solve_transient(deck, deck.times, capacity=deck.capacity, initial=deck.initial)
    exact = np.array(list(expected.values()))
    found = [[LENGTH * history.rates[n], history.pressures[n] + deck.heads[n]] for n in expected]
    volumes, pressures = np.abs(np.array(found) - exact).transpose(1, 0, 2)
    of_volumes = volumes / np.abs(exact[:, 0]).max(axis=1, keepdims=True)
    return np.array([of_volumes.max(), pressures.max() / np.ptp(exact[:, 1])])
