"""What a data file says of itself is applied, checked against the mesh, or refused."""

import io
import json
import sys
import zipfile

import numpy as np
import pytest
from support import close, quiet

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.io import read_mesh, read_scenarios

ROWS = "1.5 2.5 3.5\n4.5 5.5 6.5\n"
FIELD = np.array([[1.5, 4.5], [2.5, 5.5], [3.5, 6.5]])
DROP = "[boundary]\nxmin = { value = 1.0 }\nxmax = { value = 0.0 }\ndefault = { flux = 0.0 }\n"
GRID = "RUNSPEC\nDIMENS\n4 2 1 /\nGRID\nDX\n8*25 /\nDY\n8*2 /\nDZ\n8*1 /\nPERMX\n8*10 /\n"


@pytest.fixture
def run(tmp_path, capsys):
    def summary_or_error(mesh, coefficient, rest=DROP):
        text = f"[mesh]\n{mesh}\n[coefficient]\n{coefficient}\n{rest}"
        (tmp_path / "case.toml").write_text(text.replace("; ", "\n"))
        if main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]):
            return capsys.readouterr().err
        return json.loads((tmp_path / "out" / "summary.json").read_text())

    return summary_or_error


@pytest.mark.parametrize(
    ("name", "text", "options", "expected"),
    [
        ("k.txt", "K\n INTERNAL FACTOR 0.001 IPRN 1\n" + ROWS, {}, 0.001 * FIELD[:, ::-1]),
        ("k.ref", "INTERNAL 0 (FREE) -1 layer 1\n" + ROWS, {}, FIELD[:, ::-1]),
        ("k.ref", "CONSTANT 7.5\n", {"shape": (3, 2)}, 7.5 + 0 * FIELD),
        ("k.ref", "1.5 2.5 3.5 row 1\n4.5 5.5 6.5 row 2\n", {}, FIELD[:, ::-1]),
        ("k.ref", ROWS.replace(" ", ""), {}, FIELD[:, ::-1]),
        ("k.ref", "9 9 9\n9 9 9\n" + ROWS, {"shape": (3, 2), "layer": 2}, FIELD[:, ::-1]),
        ("k.txt", "nx=3 ny=2\n" + ROWS, {}, FIELD),
        ("k.txt", "# 2 rows, 3 columns\n" + ROWS, {}, FIELD),
        ("k.txt", "3 2\n" + ROWS, {"shape": (3, 2)}, FIELD),
        ("k.txt", "6\n" + ROWS, {"shape": (3, 2)}, FIELD),
        ("k.txt", "factor 2\n" + ROWS, {"shape": (3, 2), "scale": 2}, 2 * FIELD),
        ("k.txt", "north first\n" + ROWS, {"shape": (3, 2), "axes": "-yx"}, FIELD[:, ::-1]),
        ("k.txt", ROWS, {"shape": (2, 3), "axes": "xy"}, FIELD.T),
        ("k.txt", ROWS, {"shape": (2, 3), "format": "plain"}, FIELD.T.reshape(3, 2).T),
        ("k.csv", "1 2 3\n" + ROWS, {"shape": (3, 2)}, FIELD),
        ("k.csv", '"","V1","V2","V3"\n"1",1.5,2.5,3.5\n"2",4.5,5.5,6.5', {}, FIELD),
        ("k.csv", '"V1" "V2" "V3"\n"1" 1.5 2.5 3.5\n"2" 4.5 5.5 6.5', {}, FIELD),
        ("k.csv", ",10,20,30\n70,4.5,5.5,6.5\n60,1.5,2.5,3.5", {}, FIELD),
        ("k.csv", "phi,k,note\n" + "".join(f"0.2,{k},ok\n" for k in ROWS.split()),
         {"shape": (3, 2), "variable": "K"}, FIELD),
        ("k.out", "sgsim\n1 3 2 1\nk\n" + "9\n" * 6 + ROWS, {"realization": 2, "layer": 1}, FIELD),
        ("k.inc", "Perm_from_logs\n" + ROWS + "/\nOTHER\n6*1 /",
         {"shape": (3, 2), "variable": "Perm_from_logs", "layer": 1}, FIELD),
    ],
)  # fmt: skip
def test_statements_are_applied(read, name, text, options, expected):
    close(read(name, text, **options).values, expected)


@pytest.mark.parametrize(
    ("name", "text", "shape", "cause"),
    [
        ("k.txt", "K x 1000\n" + ROWS, (3, 2), "a factor"),
        ("k.txt", "# permeability in 1e-15 m2\n" + ROWS, (3, 2), "a factor"),
        ("k.txt", "Rows from north to south\n" + ROWS, (3, 2), "an order"),
        ("k.txt", "nodata = -99\n" + ROWS, (3, 2), "missing values"),
        ("k.txt", "A field of 6 x 4 cells\n" + ROWS, (3, 2), "contradict the shape"),
        ("k.txt", "nx 6, ny 1\n" + ROWS, (3, 2), "contradict the shape"),
        ("k.txt", ROWS, (2, 3), r"its shape is \[3, 2\]"),
        ("k.csv", 2 * ROWS, (3, 2), "set `diagonal`"),
        ("k.csv", ",2.5,3.5,9\n4.5,5.5,6.5,9\n1,2,3,4\n7,7,7,7", None, "empty field"),
        ("k.csv", "x;y;k\n0;0\n0;1\n1;0\n1;1", None, "a value in each row"),
        ("k.csv", "1 2 3\n" + ROWS, None, "numbering"),
        ("k.csv", '150,"1,300",4\n5,6,70', None, "thousands"),
        ("k.csv", "150;9.000;4\n5;6;70", None, "thousands"),
        ("k.csv", "x,y,k\n" + "".join(f"{n},{n * n % 7},1\n" for n in range(6)), None, "scattered"),
        ("k.csv", "x,y,k\n0,0,1\n0,1,1\n1,0,1\n1,1,1\n1,1,2", None, "several rows"),
        ("k.csv", "row,col,k\n0,0,1\n0,1,1\n1,0,1\n1,1,1", None, "Name them x and y"),
        ("k.ref", 3 * ROWS, (3, 2), "3 layers.*`layer`"),
        ("k.ref", "EXTERNAL 51 1.0 (FREE) 0\n", (3, 2), "name file"),
        ("k.npf", "BEGIN griddata\nk\nCONSTANT 1.0\nEND griddata", (3, 2), "name file"),
        ("k.gslib", "3 2 1\n1\nk\n" + 3 * ROWS, None, "3 realisations"),
        ("k.DATA", GRID + "SCHEDULE\nMULTIPLY\n'MULTX' 0.1 /\n/\n", None, "MULTX"),
        ("k.DATA", GRID + "CARFIN\n'A' 1 1 1 1 1 1 2 2 2 /\n", None, "CARFIN"),
        ("k.grdecl", "PERMX\n6*1 /\nTRANX\n6*0 /", (3, 2), "TRANX"),
    ],
)
def test_other_statements_are_refused(read, name, text, shape, cause):
    with pytest.raises(felod.InputError, match=cause):
        read(name, text, shape=shape)


@pytest.mark.parametrize(
    "title",
    [
        "Exported 2024-03-01 10:20 by run 7",
        "Layer 3 of 85",
        "cells of 20 x 10 ft",
        "K (m/d), 3x2",
        "kx, then ky; 4 values per line",
    ],
)
def test_prose_passes(read, title):
    close(read("k.txt", f"{title}\n1.5 2.5 3.5 4.5 5.5 6.5", shape=(3, 2)).values, FIELD)


def test_the_first_modflow_layer_is_on_top(read):
    grid = read("k.ref", "1 1\n1 1\n2 2\n2 2\n", shape=(2, 2, 2))
    assert grid.values[0, 0].tolist() == [2, 1]
    assert grid.layer(1).values[0, 0] == 1
    assert "z descending" in str(grid)


@pytest.mark.parametrize("axes", ["xyz", "zyx", "yxz", "-zx-y"])
def test_axes_of_an_array(read, axes):
    field = np.random.default_rng(0).random((2, 3, 4))
    stored = np.flip(field, tuple(a for a in range(3) if f"-{'xyz'[a]}" in axes))
    np.save(stream := io.BytesIO(), np.einsum(f"xyz->{axes.replace('-', '')}", stored))
    close(read("k.npy", stream.getvalue(), axes=axes).values, field)


@pytest.mark.parametrize("seed", range(6))
def test_shuffled_tables_of_points(read, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(4, 7, 2 + seed % 2)
    corner, steps = rng.uniform(-1e5, 1e5, len(shape)), rng.uniform(1, 9, len(shape))
    field, kept = rng.random(shape), rng.random(shape) > 0.1
    cells = rng.permutation(np.argwhere(kept))
    rows = np.column_stack([field[tuple(cells.T)], corner + steps * (cells + 0.5)])
    header = "perm;Easting (m);Northing (m)" + ";z" * (seed % 2)
    grid = read("k.csv", "\n".join([header, *(";".join(map(str, row)) for row in rows)]))
    assert (grid.active == kept).all()
    close(grid.values, field * kept)
    close(grid.bounds, [corner, corner + steps * shape])


def test_size_and_order_are_checked_against_the_mesh(run, tmp_path):
    (tmp_path / "k.DATA").write_text(GRID)
    coarse = "cells = [4, 2]; refinement = 2"
    found = run(coarse, 'file = "k.DATA"')
    assert found["boundary_flux"]["xmax"] == pytest.approx(10 * 4 / 100)
    assert "4 × 2 × 1 cells, 8 active" in found["read"][0]
    assert "measures 100 × 4" in run(f"{coarse}; size = [4, 4]", 'file = "k.DATA"')["warnings"][0]

    box = "size = [8, 2]; cells = [4, 4]; refinement = 2"
    np.save(tmp_path / "k.npy", np.ones((8, 2)))
    assert "suggests 8 along x" in run(box, 'file = "k.npy"')["warnings"][0]
    (tmp_path / "k.ref").write_text("1 1 1 1\n9 9 9 9\n" * 2)
    assert "suggests rows of 8" in run(box, 'file = "k.ref"')
    (tmp_path / "k.ref").write_text("1 1\n1 1\n9 9\n9 9\n" * 2)
    found = run(box, 'file = "k.ref"; shape = [8, 2]')
    assert (found["boundary_flux"]["xmax"], found["warnings"]) == (pytest.approx(0.45), [])


def test_sealed_layers_run(run, tmp_path):
    (tmp_path / "k.DATA").write_text(GRID + "PERMZ\n8*0 /\n")
    found = run("cells = [4, 2, 1]; refinement = 2", 'file = "k.DATA"')
    assert found["boundary_flux"]["xmax"] == pytest.approx(10 * 4 / 100)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "method"), [(2, ""), (2, 'scheme = "finite_volume"'), (3, 'solver = "multiscale"')]
)
def test_map_coordinates_change_nothing(run, tmp_path, dim, method):
    rows = "\n".join(" ".join(map(str, row)) for row in 1 + np.arange(64).reshape(8, 8) % 5)

    def results(x, y):
        (tmp_path / "k.asc").write_text(
            f"ncols 8\nnrows 8\nxllcorner {x}\nyllcorner {y}\ncellsize 12.3\n{rows}"
        )
        box = f"cells = [2, 2, 2]; size = [98.4, 98.4, 20]; origin = [{x}, {y}, 0]"
        found = run(
            ("cells = [4, 4]" if dim == 2 else box) + "; refinement = 4",
            'file = "k.asc"' if dim == 2 else f'expression = "2 + sin((x - {x}) / 9)"',
            f"{DROP}[method]\n{method}\n[[wells]]\nname = 'w'; radius = 0.1; rate = -3.0\n"
            f"position = [{x + 49.2}, {y + 30.0}]\n"
            f"[output]\nprobes = [{[x + 98.4, y + 70.0, 5.0][:dim]}, {[x + 9, y, 0][:dim]}]",
        )
        return [found["wells"][0]["pressure"], *found["probes"], *found["boundary_flux"].values()]

    close(results(512345.6, 6123456.7), results(0.0, 0.0), 1e-6)


def test_a_window_on_a_raster(run, tmp_path):
    (tmp_path / "k.asc").write_text(
        "ncols 2\nnrows 2\nxllcenter 105\nyllcenter 205\ncellsize 10\nNODATA_value -1\n-1 7\n2 2"
    )
    box = "cells = [2, 2]; refinement = 2; size = [10, 10]"
    for origin, flow in (("", 2), ("origin = [110, 210]", 7)):
        found = run(f"{box}; {origin}", 'file = "k.asc"')
        assert found["boundary_flux"]["xmax"] == pytest.approx(flow)
    assert "covers (100, 200) to (120, 220)" in run(f"{box}; origin = [0, 0]", 'file = "k.asc"')


def test_scenarios_with_totals_and_thousands(tmp_path):
    wells, path = [felod.Well("a", (0, 0), 0.1, rate=1.0)], tmp_path / "rates.csv"
    path.write_text("scenario,a\nlow,1\nhigh,2\nTotal,3\n")
    with pytest.warns(felod.FelodWarning, match="summary"):
        assert list(read_scenarios(path, wells)) == ["low", "high"]
    path.write_text("scenario;a\nlow;500\nhigh;9.000\n")
    with pytest.raises(felod.InputError, match="thousands"):
        read_scenarios(path, wells)


def workbook():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return stream.getvalue()


@quiet
@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("k.xlsx", workbook(), "an office document"),
        ("k.nc", b"CDF\x01\0\0\0", "a NetCDF file"),
        ("k.mat", b"MATLAB 5.0 MAT-file\0", "a MATLAB file"),
        ("K.EGRID", b"\0\0\0\x10FILEHEAD\0\0\0dINTE", "an Eclipse result file"),
        ("k.grd", b"DSAA\n3 2\n0 1\n0 1\n1 6\n1 2 3\n4 5 6", "a Surfer grid"),
        ("k.npy", b"version https://example.org/git-lfs/spec/v1\n", "a Git LFS pointer"),
        ("k.vtu", b'<?xml version="1.0"?>\n<VTKFile>', "a VTK file"),
        ("m.msh", b'(0 "GAMBIT to Fluent File")\n(2 3)', "a Fluent mesh"),
        ("m.msh", b"$NOD\n1\n1 0 0 0\n$ENDNOD", "format 1 or 3"),
        ("m.geo", b"Point(1) = {0, 0, 0};", "a geometry"),
    ],
)
def test_foreign_files_are_named(read, tmp_path, name, content, kind):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(felod.InputError, match=kind) as error:
        read_mesh(tmp_path / name) if name[0] == "m" else read(name, content, shape=(3, 2))
    assert "damaged" not in str(error.value)


@pytest.mark.parametrize(
    ("name", "content", "library"),
    [("k.tif", b"II*\0", "rasterio"), ("a.nam", b"BAS6 13 a.bas", "flopy")],
)
def test_a_missing_extra_is_named(read, monkeypatch, name, content, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(felod.InputError, match=f"pip install {library}"):
        read(name, content)
