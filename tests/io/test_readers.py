"""Gridded data: orientation, the forms in which people save it, and errors."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SHARED, close, edited, needs_data, quiet

import felod_dolfinx as felod
from felod_dolfinx.io import read_grid

FIELD = np.array([[1.5, 4.0], [2.0, 5000.0], [3.0, 6.25]])  # indexed [i, j]
TABLE = "1.5 2 3\n4 5.0e+03 6.25\n"
DECK = "DIMENS\n 3 2 1 /\nGRID\nPERMX -- in mD\n1.5 2 3\n4 5.0e+03 6.25 /\n"
FORMATS = {
    "plain.dat": TABLE,
    "table.csv": TABLE.replace(" ", ","),
    "north_first.ref": "4 5.0e+03 6.25\n1.5 2 3\n",
    "geo.gslib": "3 2 1\n1\nperm\n" + "\n".join(TABLE.split()),
    "extended.txt": "title\ngrid\n3 2\n0.0 0.0\n1.0 1.0\n1\nperm\n" + "\n".join(TABLE.split()),
    "deck.DATA": DECK,
    "raster.asc": "ncols 3\nnrows 2\nxllcorner 5\nyllcorner 0\ncellsize 2\n4 5.0e+03 6.25\n1.5 2 3",
    "control.txt": "INTERNAL 0.5 (FREE) -1\n8 1.0e+04 12.5\n3 4 6\n",
    "fields.txt": "        11       1.0(3F7.2)\n    4005.0e+03   6.25\n    150    200    300\n",
    "points.csv": "x,y,k\n2,1,6.25\n0,0,1.5\n1,0,2\n2,0,3\n0,1,4\n1,1,5.0e+03\n",
    "pandas.csv": ",0,1,2\n0,1.5,2,3\n1,4,5.0e+03,6.25\n",
}
SAVED = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
    "lower case": lambda text: text.lower().encode(),
    "fortran": lambda text: text.replace("e+", "D+").encode(),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
}


def first(grid):
    return (grid.values[..., 0] if grid.diagonal else grid.values).squeeze()


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FORMATS)
def test_orientation_and_encodings(read, name, saved):
    close(first(read(name, SAVED[saved](FORMATS[name]), shape=(3, 2))), FIELD)


@pytest.mark.parametrize(
    "text",
    [
        "1,5;2;3\n4;5000;6,25\n",
        "1,5\t2\t3\n4\t5000\t6,25\n",
        "1,5 2 3\n4 5000 6,25\n",
        '"1,5","2","3"\n"4","5000","6,25"\n',
        "Permeability, layer 3 (mD)\na;b;c\n;;\n1,5;2;3;\n4;5000;6,25;\n;;\n",
        "# K in m/d\n,1.5, 2, 3\n,4, 5000, 6.25\n",
        "Durchlässigkeit\n1.5,2,3\n4,5000,6.25".encode("cp1252"),
    ],
)
def test_spreadsheet_forms(read, text):
    close(read("k.csv", text).values, FIELD)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("k.dat", "1 2 3 4 5", "has 5 values.*needs 6"),
        ("k.csv", "1,5\n2,0\n3,0\n4,0\n5,0\n6,2", "decimal comma"),
        ("k.csv", "1,5;2;3\n4;5.000;6", "thousands"),
        ("k.csv", "1,,3\n4,5,6", "empty field"),
        ("k.csv", "1.0,2\n3,4\n5,6", "transpose"),
        ("k.dat", "1 2 3\n4 five 6", "'five', is not a number"),
        ("k.dat", "l.5 2 3\n4 5 6", "'l.5 2 3' is neither"),
        ("k.csv", "1,2,3\n#DIV/0!,5,6\n7,8,9", "'#DIV/0!', is not a number"),
        ("k.dat", "99999999999999*1", "limit"),
        ("k.dat", gzip.compress(TABLE.encode(), mtime=0)[:-9], "truncated"),
        ("k.gslib", "2 3 1\n1\nk\n1\n2\n3\n4\n5\n6", "shape"),
        ("k.DATA", DECK.replace("6.25", ""), "5 values, and 6"),
        ("k.DATA", DECK + "MULTZ\n6*0.5 /\n", "MULTZ is not supported"),
        ("k.DATA", DECK + "ZCORN\n48*1 /\n", "ZCORN is not supported"),
        ("k.DATA", DECK + "EQUALS\nTRANX 0 /\n/\n", "TRANX is not supported"),
        ("k.DATA", "RUNSPEC\nDUALPORO\n" + DECK, "DUALPORO is not supported"),
        ("k.DATA", DECK + "SCHEDULE\nMULTFLT\n", "MULTFLT is not supported"),
        ("k.DATA", DECK + "DZ\n1 2 3 4 5 6 /\n", "DZ must"),
        ("k.DATA", DECK + "MULTIPLY\nPERMY 2 /\n/\n", "no values yet"),
        ("k.DATA", DECK + "EQUALS\nPERMX 2 1 4 /\n/\n", "does not lie in the grid"),
        ("k.DATA", DECK.replace("1.5", "999999999999*1"), "limit"),
        ("k.DATA", DECK.replace("6.25 /", "6.25"), "no closing"),
        ("k.DATA", DECK + "INCLUDE\n'k.DATA' /\n", "circular"),
        ("k.DATA", DECK + "INCLUDE\n'gone.inc' /\n", "gone.inc"),
    ],
)
def test_errors_name_their_cause(read, name, text, cause):
    with pytest.raises(felod.InputError, match=cause):
        read(name, text, shape=(3, 2))


def test_spe10_layout(read):
    values = np.arange(1.0, 73)
    grid = read("perm.dat", " ".join(map(str, values)), shape=(2, 3, 4), layer=3, scale=10.0)
    assert grid.values[1, 2].tolist() == [
        10.0 * (1 + 1 + 2 * 2 + 2 * 6),
        10.0 * (25 + 1 + 2 * 2 + 2 * 6),
    ]
    with pytest.raises(felod.InputError, match="layer is 5, above the limit of 4"):
        read("perm.dat", " ".join(map(str, values)), shape=(2, 3, 4), layer=5)


def test_eclipse_operations(read, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "Perm.INC").write_text(
        "PERMX\n2*10 -- a comment / with a slash\n 2*20 4*30/ the end\n"
    )
    deck = """RUNSPEC
        TITLE
        GRID of a test
        DIMENS
         2 2 2 /
        OIL
        GRID
        INCLUDE
         'sub/perm.inc' /
        DXV
         1 3 /
        DZ
         4*2 4*6 /
        COPY
         PERMX PERMY /
         'PERMX' 'PERMZ' /
        /
        MULTIPLY
         PERMZ 0.1 2* 2* 2 2 /
         PERMY 2 /
        /
        BOX
         1 1 1 2 1 1 /
        NTG
         0.5 1 /
        ENDBOX
        EQUALS
         ACTNUM 0 2 2 1 1 2 2 /
        /
        PROPS
        INCLUDE
         not_needed.inc /
    """
    grid = read("model.DATA", deck)
    assert grid.values[0, 0].tolist() == [[5, 5, 10], [30, 60, 3]]
    assert grid.values[1, 1, 0].tolist() == [20, 20, 20]
    assert np.argwhere(~grid.active).tolist() == [[1, 0, 1]]
    assert [width.tolist() for width in grid.widths] == [[1, 3], [1, 1], [2, 6]]


def test_facies_inactive_cells_and_variables(read):
    text = "2 2 1\n2\nporosity\nfacies\n0.1 0\n0.2 1\n0.3 9\n0.4 1\n"
    grid = read("f.gslib", text, variable="facies", facies={0: 2.0, "1": 50.0}, inactive=9, layer=1)
    assert grid.active.tolist() == [[True, False], [True, True]]
    assert grid.values[grid.active].tolist() == [2, 50, 50]
    with pytest.raises(felod.InputError, match=r"codes \[9.0\]"):
        read("f.gslib", text, variable="facies", facies={0: 2.0, 1: 50.0})
    with pytest.raises(felod.InputError, match="porosity, facies"):
        read("f.gslib", text)
    assert read("k.ref", "0 1\n2 3").active.tolist() == [[True, False], [True, True]]


def test_numpy_files(tmp_path):
    np.save(tmp_path / "k.npy", FIELD.T)
    close(read_grid(tmp_path / "k.npy").values, FIELD)
    with pytest.raises(felod.InputError, match="last axis"):
        read_grid(tmp_path / "k.npy", shape=(2, 3))
    np.savez(tmp_path / "k.npz", kx=FIELD.T, ky=2 * FIELD.T, active=FIELD.T < 100)
    grid = read_grid(tmp_path / "k.npz")
    close(grid.values, np.stack([FIELD, 2 * FIELD], axis=-1))
    assert (grid.active == (FIELD < 100)).all()
    np.save(tmp_path / "code.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(felod.InputError, match="not a whole NumPy file of numbers"):
        read_grid(tmp_path / "code.npy")


PIECES = [
    "/",
    "\n",
    " ",
    "*",
    "3*",
    "0*1",
    "--",
    "'",
    '"',
    ",",
    ";",
    "\t",
    "-1",
    "0",
    "1e999",
    "nan",
    "\0",
    "é",
    "²",
    "grid",
    "9" * 30,
]
PIECES += [
    f"\n{word}\n"
    for word in (
        "INCLUDE",
        "COPY",
        "EQUALS",
        "BOX",
        "DX",
        "DZV",
        "TOPS",
        "ACTNUM",
        "SPECGRID",
        "PERMX 2",
    )
]


@quiet
@settings(max_examples=1500)
@given(
    name=st.sampled_from(list(FORMATS)),
    edits=st.lists(
        st.tuples(
            st.integers(0, 70), st.integers(0, 4), st.sampled_from(PIECES) | st.text(max_size=2)
        ),
        max_size=5,
    ),
    shape=st.sampled_from([None, (3, 2), (3, 2, 1)]),
)
def test_any_damage_ends_in_a_grid_or_in_our_error(tmp_path_factory, name, edits, shape):
    path = tmp_path_factory.getbasetemp() / name
    path.write_text(edited(FORMATS[name], edits))
    try:
        assert read_grid(path, shape=shape).values.size > 0
    except felod.InputError as error:
        assert name in str(error)


@needs_data
@quiet
@pytest.mark.parametrize(
    ("name", "options", "low", "high", "mean", "active"),
    [
        ("spe10/spe_perm.dat.gz", {"shape": (60, 220, 85)}, 6.65e-4, 20000, 355.5915, 1122000),
        ("spe10/SPE10_MODEL1.DATA", {}, 0.001, 998.9154, 162.8975, 2000),
        ("spe10/PERM_SPE10MODEL1.INC", {"shape": (100, 1, 20)}, 0.001, 998.9154, 162.8975, 2000),
        ("egg/Egg_Model_ECL.DATA", {}, 53.9, 7000, 1134.912, 18553),
        ("egg/mDARCY.INC", {"shape": (60, 60, 7)}, 53.9, 7000, 1134.912, 25200),
        (
            "egg/ACTIVE.INC",
            {"shape": (60, 60, 7), "variable": "ACTNUM"},
            0,
            1,
            18553 / 25200,
            25200,
        ),
        ("spe9/SPE9.DATA", {}, 0.00307, 10053.79688, 108.0824, 9000),
        ("spe9/PERMVALUES.DATA", {"shape": (24, 25, 15)}, 0.00307, 10053.79688, 108.0824, 9000),
        (
            "spe9/TOPSVALUES.DATA",
            {"shape": (24, 25), "variable": "TOPS"},
            9000,
            10216.656,
            9608.328,
            600,
        ),
        ("spe1/SPE1CASE2_ACTNUM.DATA", {}, 50, 500, 250, 278),
        ("gslib/ti_strebelle.sgems", {}, 0, 1, 16714 / 62500, 62500),
        ("gslib/Strebelle.gslib", {}, 0, 1, 17293 / 62500, 62500),
        ("modflow/hk_Layer_1.ref", {}, 0, 13.74451, None, 705),
        ("modflow/HK1.DAT", {"format": "modflow"}, 0, 216.3, 216.3 * 25408 / 35750, 25408),
    ],
)
def test_public_data(name, options, low, high, mean, active):
    grid = read_grid(SHARED / "data" / name, **options)
    values = first(grid)
    assert (values.min(), values.max(), grid.active.sum()) == pytest.approx(
        (low, high, active), rel=1e-6
    )
    if mean is None:
        assert (grid.shape, values[grid.active].min()) == ((20, 40), 0.3469392)
    else:
        assert values.mean() == pytest.approx(mean, rel=1e-6)
    if name.endswith(".gz"):
        assert grid.values[..., 2].mean() == pytest.approx(58.4331, rel=1e-6)
        assert grid.layer(85).values[..., 0].min() == 0.002272


def test_an_empty_last_column_is_not_dropped_in_silence(read):
    with pytest.raises(felod.InputError, match="the column 'ky' is empty"):
        read("k.csv", "x,y,kx,ky\n0,0,1,\n0,1,2,\n1,0,3,\n1,1,4,\n")
    with pytest.warns(felod.FelodWarning, match="last column is empty"):
        assert read("k.csv", "1,2,\n3,4,\n5,6,\n").shape == (2, 3)
    assert read("k.csv", "1,2,\n3,4,\n5,6,\n", shape=(2, 3)).shape == (2, 3)
    assert read("k.csv", "x,y,k,remarks\n0,0,1,\n0,1,2,\n1,0,3,\n1,1,4,\n").shape == (2, 2)
