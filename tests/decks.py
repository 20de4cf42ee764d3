"""Seeded random water decks, for the tests and for the comparison with OPM Flow."""

from mpi4py import MPI

import numpy as np

import felod_dolfinx as felod
from felod_dolfinx.io import read_deck


def array_text(name, values):
    words = [f"{value:.9g}" for value in np.ravel(np.transpose(values))]
    return "\n".join([name, *(" ".join(words[i : i + 6]) for i in range(0, len(words), 6)), "/"])


def _geometry(rng, shape, kind):
    """Blocks, the same as corner points, or corner points with bent layers and leaning pillars."""
    widths = [
        rng.uniform(*ends, n) for ends, n in zip([(20, 60)] * 2 + [(2, 8)], shape, strict=True)
    ]
    bends = rng.uniform(-1.5, 1.5, (shape[0] + 1, shape[1] + 1, 1)) * (kind == "bent")
    if kind == "blocks":
        sizes = [array_text(f"D{axis}V", each) for axis, each in zip("XY", widths, strict=False)]
        layers = array_text("DZ", np.broadcast_to(widths[2], shape))
        return [*sizes, layers, array_text("TOPS", np.full(shape[:2], 1000.0))]
    x, y, z = (np.append(0, np.cumsum(each)) for each in widths)
    lean = 10.0 * (kind == "bent")
    pillars = [(a, b, 990, a + lean, b, 1060) for b in y for a in x]
    doubled = np.ix_(*((np.arange(2 * n) + 1) // 2 for n in shape))
    return [
        array_text("COORD", np.transpose(pillars)),
        array_text("ZCORN", (1000 + bends + z)[doubled]),
    ]


def random_deck(seed, kind=None):
    """Return a deck with all that `felod run` reads, whose water is nearly incompressible."""
    rng = np.random.default_rng(seed)
    shape = nx, ny, nz = tuple(int(n) for n in rng.integers([6, 6, 3], [14, 14, 7]))
    field, cut, layer = seed % 2 == 1, rng.integers(2, nx - 2), rng.integers(1, nz)
    active = rng.uniform(size=shape) > 0.06
    active[[0, -1]] = active[:, [0, -1]] = True
    grid = _geometry(rng, shape, kind or ("blocks", "corners", "bent")[seed % 3])
    grid += [array_text(f"PERM{axis}", rng.lognormal(4, 1.2, shape)) for axis in "XYZ"]
    grid += [array_text(name, rng.uniform(0.3, 1, shape)) for name in ("NTG", "MULTX", "MULTY-")]
    grid += [array_text("ACTNUM", active), array_text("PORO", np.full(shape, 0.2))]
    unit, radius = (14.5, 0.5) if field else (1.0, 0.2)
    rate, skins = rng.uniform(20, 300) * (0.3 if field else 1), rng.uniform(-1, 3, 2)
    body = "\n".join(grid)
    return f"""RUNSPEC
DIMENS
{nx} {ny} {nz} /
{"FIELD" if field else "METRIC"}
WATER
GRIDOPTS
YES /
FAULTDIM
4 /
WELLDIMS
5 20 2 5 /
TABDIMS
/
UNIFOUT
START
1 JAN 2020 /
GRID
{body}
EQUALS
MULTZ {rng.uniform(0.01, 0.5):.3f} 1 {nx} 1 {ny} {layer} {layer} /
/
FAULTS
F1 {cut} {cut} 1 {ny - 2} 1 {nz} X /
F2 2 {nx} 3 3 1 {nz} J- /
/
MULTFLT
F1 {rng.uniform(0.01, 0.3):.3f} /
F2 0.4 /
/
PROPS
PVTW
{100 * unit} {rng.uniform(1, 1.1):.3f} {1e-9 / unit:.3g} {rng.uniform(0.4, 1.2):.3f} 0 /
ROCK
{100 * unit} 0 /
DENSITY
{"50 64 0.06" if field else "800 1030 1"} /
SOLUTION
PRESSURE
{nx * ny * nz}*{110 * unit} /
SUMMARY
RUNSUM
WWIR
/
WWPR
/
WBHP
/
SCHEDULE
WELSPECS
I1 G 1 1 1* WATER /
P1 G {nx} {ny} 995 WATER /
P2 G {nx} 1 1* WATER /
P3 G 1 {ny} 1* WATER /
/
COMPDAT
I1 2* 1 {nz} OPEN 2* {radius} 1* {skins[0]:.2f} /
P1 2* 2 {nz} OPEN 2* {radius} {rng.uniform(200, 900):.0f} {skins[1]:.2f} /
P2 2* 1 2 OPEN 1* {rng.uniform(0.5, 8):.2f} {radius} /
P3 1 {ny} 2 2 OPEN 2* {radius} 3* X /
P3 2 {ny} 2 2 OPEN 2* {radius} 3* X /
P3 3 {ny} 2 2 OPEN 2* {radius} 3* X /
/
WCONINJE
I1 WATER OPEN RATE {rate:.1f} 1* {rng.uniform(120, 160) * unit:.1f} /
/
WCONPROD
P1 OPEN BHP 5* {100 * unit} /
P2 OPEN WRAT 1* {rate * rng.uniform(0.05, 0.4):.2f} 3* {rng.uniform(90, 99) * unit:.1f} /
P3 OPEN WRAT 1* {rate * rng.uniform(0.05, 0.4):.2f} 3* {rng.uniform(90, 99) * unit:.1f} /
/
TSTEP
1 10 100 /
END
"""


#: T between two cells of `small_deck` along i and along k, and the mobility of its water.
DARCY, MOBILITY = 0.00852702, 2.0
ALONG_I, ALONG_K = DARCY * 100 * 80 * 10 / 100, DARCY * 10 * 100 * 80 / 10
BLOCKS = "EQUALS\nDX 100 /\nDY 80 /\nDZ 10 /\nTOPS 2000 4* 1 1 /\n/"


def small_deck(shape=(3, 1, 1), *, geometry=BLOCKS, wells=None, **more):
    """Uniform cells between an injector in the first and a producer in the last, 40 bar apart.

    Each connection has the factor 5. `more` has text to add to sections, by their names.
    """
    nx, ny, nz = shape
    if wells is None:
        wells = f"""WELSPECS\nI G 1 1 2000 WATER /\nP G {nx} {ny} 2000 WATER /\n/
COMPDAT\nI 2* 1 1 OPEN 1* 5 /\nP 2* {nz} {nz} OPEN 1* 5 /\n/
WCONINJE\nI WATER OPEN BHP 2* 220 /\n/\nWCONPROD\nP OPEN BHP 5* 180 /\n/"""
    sections = {
        "runspec": f"DIMENS\n{nx} {ny} {nz} /\nWATER\nSTART\n1 JAN 2020 /",
        "grid": f"{geometry}\nEQUALS\nPERMX 100 /\nPERMY 100 /\nPERMZ 10 /\nPORO 0.2 /\n/",
        "edit": "",
        "props": "PVTW\n200 1 0 0.5 0 /\nDENSITY\n800 1000 1 /\nROCK\n200 1e-6 /",
        "regions": "",
        "solution": "EQUIL\n2000 200 /",
        "summary": "",
        "schedule": wells,
    }
    assert set(more) <= set(sections)
    return "".join(
        f"{name.upper()}\n{text}\n{more.get(name, '')}\n" for name, text in sections.items()
    )


def in_series(*transmissibilities):
    """The rate of `small_deck` through its two connections and these links."""
    return 40 * MOBILITY / (2 / 5 + sum(1 / each for each in transmissibilities))


def opened(folder, text, **options):
    (folder / "A.DATA").write_text(text)
    return read_deck(folder / "A.DATA", MPI.COMM_SELF, **options)


def steady_rate(folder, text, well="I", **options):
    return felod.VolumeSolver(opened(folder, text, **options)).solve().wells[well].rate


def in_time(deck, times=None, **options):
    times, start = (
        deck.times if times is None else times,
        {"initial": deck.initial, "substeps": False},
    )
    solver = felod.VolumeSolver(deck)
    return felod.solve_transient(solver, times, capacity=deck.capacity, **start | options)
