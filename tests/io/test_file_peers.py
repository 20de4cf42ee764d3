"""Seeded files that the formats' own libraries write, or read too."""

import importlib

import numpy as np
import pytest
from support import close, quiet

import felod_dolfinx as felod
from felod_dolfinx.io import read_grid
from felod_dolfinx.io.extras import load_extra
from felod_dolfinx.io.mesh_formats import read_arrays

SEEDS = pytest.mark.parametrize("seed", range(6))


def library(name):
    try:
        return load_extra(name, "", "", "") if name == "rasterio" else importlib.import_module(name)
    except (ImportError, OSError, felod.InputError) as error:
        pytest.skip(f"{name} does not load: {error}")


def on_the_map(layers):
    """Turn [layer, row, column] into [i, j, k]."""
    return np.asarray(layers)[::-1, ::-1].T


@SEEDS
@pytest.mark.parametrize(("driver", "name"), [("AAIGrid", "k.asc"), ("GTiff", "k.tif")])
def test_rasters_of_gdal(tmp_path, seed, driver, name):
    rasterio, rng = library("rasterio"), np.random.default_rng(seed)
    rows = rng.lognormal(size=rng.integers(2, 9, 2)).astype(["float32", "float64"][seed % 2])
    empty = [-9999, np.finfo("float32").min, np.nan][seed % 3]
    rows[0, 1], dx = empty, rng.uniform(1, 50)
    frame = rasterio.Affine(dx, 0, 5e5 * rng.random(), 0, -dx * (1 + seed // 3), 6e6 * rng.random())
    size = {"height": rows.shape[0], "width": rows.shape[1], "count": 1, "dtype": rows.dtype}
    with rasterio.open(tmp_path / name, "w", driver, transform=frame, nodata=empty, **size) as file:
        file.write(rows, 1)
    grid = read_grid(tmp_path / name)
    i, j = np.indices(rows.shape).reshape(2, -1)
    cells = grid.cells_at(np.array(rasterio.transform.xy(frame, i, j)), grid.bounds)
    active = grid.active.ravel()[cells]
    assert np.flatnonzero(~active).tolist() == [1]
    close(grid.values.ravel()[cells][active], rows.ravel()[active], 1e-7)


def test_geotiff_bands_scales_and_degrees(tmp_path):
    rasterio, path = library("rasterio"), tmp_path / "k.tif"
    for system in ("EPSG:32633", "EPSG:4326"):
        frame = rasterio.Affine(2, 0, 10, 0, -2, 50)
        with rasterio.open(path, "w", "GTiff", 2, 1, 2, system, frame, "int16") as file:
            file.write(np.array([[[1, 2]], [[3, 4]]], "int16"))
            file.scales, file.offsets, file.descriptions = (1, 0.5), (0, 1), ("phi", "k")
        if system == "EPSG:32633":
            assert read_grid(path, variable="k").values.tolist() == [[2.5], [3.0]]
            with pytest.raises(felod.InputError, match="bands phi, k"):
                read_grid(path)
    with pytest.raises(felod.InputError, match="in degrees"):
        read_grid(path, layer=1)


@SEEDS
def test_arrays_of_flopy(tmp_path, seed):
    flopy, rng = library("flopy"), np.random.default_rng(seed)
    rows = rng.uniform(100, 999, (rng.integers(2, 9), rng.integers(5, 30))).astype("float32")
    layout = ["(FREE)", "(10E15.6)", "(4F8.4)", "(7G14.7)", "(20F6.2)", "(3E12.6)"][seed]
    model = flopy.modflow.Modflow(model_ws=tmp_path)
    model.array_free_format = seed < 4
    array = flopy.utils.Util2d(
        model, rows.shape, np.float32, rows, "hk", fmtin=layout, cnstnt=0.25, locat=11
    )
    grid = read_grid_of(tmp_path, array.get_file_entry(how="internal"), shape=rows.shape[::-1])
    close(grid.values, 0.25 * rows[::-1].T, 1e-4)


def read_grid_of(folder, text, **options):
    (folder / "array.txt").write_text(text)
    return read_grid(folder / "array.txt", **options)


@SEEDS
@pytest.mark.parametrize("version", [6, 2005])
def test_models_of_flopy(tmp_path, seed, version):
    flopy, rng = library("flopy"), np.random.default_rng(seed)
    shape, flat = tuple(rng.integers(2, 6, 3).tolist()), seed % 2
    k, active = rng.lognormal(size=shape), rng.random(shape) > 0.2
    thickness = rng.uniform(1, 5, (shape[0], 1, 1) if flat else shape) * np.ones(shape)
    sizes = {"delr": rng.uniform(5, 9, shape[2]), "delc": rng.uniform(5, 9, shape[1])}
    sizes |= dict(zip(("nlay", "nrow", "ncol"), shape, strict=True))
    sizes |= {"top": 30.0, "botm": 30 - thickness.cumsum(axis=0)}
    if version == 6:
        simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path, verbosity_level=0)
        flopy.mf6.ModflowTdis(simulation)
        flopy.mf6.ModflowIms(simulation)
        model = flopy.mf6.ModflowGwf(simulation, modelname="a")
        flopy.mf6.ModflowGwfdis(model, **sizes, idomain=1 * active, xorigin=100.0, yorigin=200.0)
        flopy.mf6.ModflowGwfnpf(model, k=k, k22=2.0, k22overk=True, k33=k / 10)
        flopy.mf6.ModflowGwfrcha(model, recharge=1e-3)
        if seed > 3:
            simulation.set_all_data_external(binary=seed == 5, check_data=False)
        simulation.write_simulation(silent=True)
    else:
        model = flopy.modflow.Modflow("a", model_ws=tmp_path, xll=100.0, yll=200.0)
        flopy.modflow.ModflowDis(model, **sizes)
        flopy.modflow.ModflowBas(model, ibound=1 * active)
        flopy.modflow.ModflowLpf(model, hk=k, chani=2.0, vka=10.0, layvka=1)
        flopy.modflow.ModflowRch(model)
        model.write_input(check=False)
    path = tmp_path / ("mfsim.nam" if version == 6 and seed < 3 else "a.nam")

    def load(**options):
        with pytest.warns(felod.FelodWarning, match="not applied: RCH"):
            return read_grid(path, **options)

    grid = load(layer=2)
    close(grid.values, on_the_map(k * thickness)[:, :, -2, None] * [1, 2], 1e-5)
    assert (grid.active == on_the_map(active)[:, :, -2]).all()
    close(grid.widths[1], sizes["delc"][::-1], 1e-6)
    close(grid.bounds[1], [100 + sizes["delr"].sum(), 200 + sizes["delc"].sum()], 1e-6)
    close(
        read_grid(path, layer=1, variable="thickness").values, on_the_map(thickness)[:, :, -1], 1e-5
    )
    if flat:
        close(load().values, on_the_map(k)[..., None] * [1, 2, 0.1], 1e-5)
    else:
        with pytest.raises(felod.InputError, match="Choose a `layer`"):
            read_grid(path)


@pytest.mark.parametrize("seed", range(16))
def test_meshes_of_gmsh(tmp_path, seed):
    gmsh, dim, path = library("gmsh"), 2 + seed % 2, tmp_path / "mesh.msh"
    rng = np.random.default_rng(seed)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        add = gmsh.model.occ.addRectangle if dim == 2 else gmsh.model.occ.addBox
        parts = [(dim, add(x, 0, 0, *[1] * dim)) for x in range(2)]
        gmsh.model.occ.fragment(parts[:1], parts[1:])
        gmsh.model.occ.synchronize()
        groups = {"1": [(dim, 1), (dim, 2)], "2": [(dim, 2)]}
        sides = gmsh.model.getEntities(dim - 1)
        groups |= {tag: [sides[n] for n in rng.choice(len(sides), 3, False)] for tag in "34"}
        for tag, entities in groups.items():
            signs = rng.choice([-1, 1], len(entities)) if entities[0][0] == 1 else 1
            tags = signs * np.array(entities)[:, 1]
            gmsh.model.addPhysicalGroup(entities[0][0], tags.tolist(), int(tag))
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
        gmsh.model.mesh.generate(dim)
        tags, x, _ = gmsh.model.mesh.getNodes()
        points = dict(zip(tags, x.reshape(-1, 3), strict=True))
        expected = {
            tag: [points[n] for e in entities for n in gmsh.model.mesh.getElements(*e)[2][0]]
            for tag, entities in groups.items()
        }
        for bit, option in enumerate(("Binary", "SaveAll"), start=1):
            gmsh.option.setNumber(f"Mesh.{option}", seed >> bit & 1)
        gmsh.option.setNumber("Mesh.SaveParametric", seed in (4, 6, 7))
        if seed > 7:
            gmsh.model.mesh.partition(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    found = read_arrays(path)
    assert len(found.cells) * (dim + 1) == len(expected["1"])
    assert set(found.groups) == set(groups)
    for tag, corners in expected.items():
        close(np.sort(found.points[found.groups[tag].ravel()], axis=0), np.sort(corners, axis=0))


def seeded_deck(rng, folder):
    shape = rng.integers(2, 5, 3)
    cells = shape.prod()

    def values(count):
        return rng.choice([" ", ",", "\n", " -- a / remark\n"]).join(
            f"{value:.3f}" for value in rng.uniform(1, 9, count)
        )

    def ends():
        return np.sort(rng.integers(1, shape[:, None] + 1, (3, 2)), axis=1)

    def box():
        return " ".join(rng.choice([f"{a} {b}", "2*", f"1* {b}"]) for a, b in ends())

    (folder / "inc").mkdir()
    (folder / "inc" / "k.inc").write_text(f"PERMX\n{values(cells)} /\n")
    lines = [f"RUNSPEC\nTITLE\n{rng.choice(['', 'GRID 1'])}\nDIMENS\n{' '.join(map(str, shape))} /"]
    lines += ["WATER\nMETRIC\nPATHS\n'A' 'inc' /\n/\nGRID"]
    lines += [f"{name}\n{cells}*1 /" for name in ("DX", "DY", "DZ", "PORO", "THCONR")]
    lines += [f"TOPS\n{cells // shape[2]}*0 /\nINCLUDE\n'$A/k.inc' /"]
    lines += [f"COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nNTG\n3* {cells - 3}*0.5 /"]
    for _ in range(8):
        name, other = (f"PERM{axis}" for axis in rng.choice(list("XYZ"), 2, False))
        operation = rng.choice(["EQUALS", "ADD", "MULTIPLY"])
        records = f"{operation}\n'{name}' {values(1)} {box()} /\n{other} {values(1)} /\n/"
        part = ends()
        count, limits = (np.diff(part) + 1).prod(), " ".join(map(str, part.ravel()))
        choices = [records, f"SKIP\n{records}\nENDSKIP", f"COPY\n{name} {other} {box()} /\n/"]
        choices += [f"BOX\n{limits} /\n{name}\n{values(count)} /\n{records}\nENDBOX"]
        lines.append(rng.choice(choices))
    (folder / "A.DATA").write_text("\n".join(lines) + "\n")
    return folder / "A.DATA"


@quiet
@pytest.mark.parametrize("seed", range(20))
def test_decks_that_opm_reads(tmp_path, seed):
    parser, state = library("opm.io.parser"), library("opm.io.ecl_state")
    path = seeded_deck(np.random.default_rng(seed), tmp_path)
    model = state.EclipseState(parser.Parser().parse(str(path)))
    found, array = read_grid(path), model.field_props().get_double_array
    for axis, name in enumerate(("PERMX", "PERMY", "PERMZ")):
        expected = array(name) / 9.869232667160130e-16 * (array("NTG") if axis < 2 else 1)
        close(found.values[..., axis].T.ravel(), expected, 1e-6)
