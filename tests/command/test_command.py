"""The `felod` command and its case file."""

import json
import xml.etree.ElementTree

import dolfinx
import matplotlib.image
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_cases import SERIES, two_materials
from support import box, close, launch

import felod_dolfinx as felod
from felod_dolfinx.command.expression import parse_expression
from felod_dolfinx.command.main import main
from felod_dolfinx.runtime.libraries import load_h5py

MESH = "[mesh]\nsize = [2.0, 1.0]\ncells = [6, 4]\nrefinement = 4\n"
BASE = MESH + "[coefficient]\nvalue = 2.0\n"
WELL = '[[wells]]\nname = "w"\nposition = [0.9, 0.45]\nradius = 1e-3\nrate = 1.0\n'


@pytest.fixture
def run(tmp_path):
    def run_case(text, *flags, status=0):
        (tmp_path / "case.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        assert (
            main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out"), *flags])
            == status
        )
        return json.loads((tmp_path / "out" / "summary.json").read_text()) if status == 0 else None

    return run_case


def test_case_gives_what_the_library_gives(run, tmp_path):
    text = (
        MESH
        + """diagonal = "left"
        [coefficient]
        expression = [["2 + sin(9*x)", 0.3], [0.3, "exp(y)"]]
        scale = 3.0
        [source]
        expression = "where(x < 1, y**2, 0)"
        [boundary]
        xmin = { value = "y" }
        roof = { flux = 0.5, where = "y > 0.99 and x < 1.01" }
        [method]
        layers = 1
        [output]
        probes = [[0.3, 0.4]]
        darcy_flux = true
        basis_function = [1.0, 0.5]
        eigenvalues = 2
    """
        + WELL
    )
    summary = run(text.replace("\n", "\r\n").encode("utf-16"), "--reference")
    wells = [felod.Well("w", (0.9, 0.45), 1e-3, rate=1.0)]
    mesh = felod.TwoScaleMesh(
        box([6, 4], [2.0, 1.0], diagonal=dolfinx.mesh.DiagonalType.left), 4, felod.around(wells)
    )
    boundary = {
        "xmin": felod.FixedValue(lambda x: x[1]),
        "roof": felod.FixedFlux(0.5, where=lambda x: (x[1] > 0.99) & (x[0] < 1.01)),
    }
    coefficient = [[lambda x: 6 + 3 * np.sin(9 * x[0]), 0.9], [0.9, lambda x: 3 * np.exp(x[1])]]
    problem = felod.DiffusionProblem(
        mesh, coefficient, lambda x: (x[0] < 1) * x[1] ** 2, wells=wells, boundary=boundary
    )
    solver = felod.FELOD(problem, layers=1)
    solution = solver.solve()
    assert summary["format"] == 1
    assert summary["dofs"] == solver.dofs
    assert summary["wells"] == [
        {"name": "w", "rate": 1.0, "pressure": pytest.approx(solution.wells["w"].pressure)}
    ]
    assert summary["boundary_flux"] == pytest.approx(solution.boundary_flux)
    close(summary["probes"], solution.probe([(0.3, 0.4)]))
    close(summary["eigenvalues"], felod.lowest_eigenpairs(solver, 2)[0])
    errors = felod.relative_errors(solution, felod.solve_reference(problem))
    assert summary["errors"]["fine_region"]["l2"] == pytest.approx(errors.fine_region.l2)
    assert summary["error_estimate"]["energy"] == pytest.approx(errors.energy, rel=0.3)
    assert set(summary["reference"]) == {"wells", "probes", "boundary_flux", "balance"}
    assert set(summary["seconds"]) >= {"mesh", "offline", "solve", "reference"}
    assert summary["settings"]["method"].items() >= solver.settings.items()

    written = meshio.read(tmp_path / "out" / "solution.xdmf")
    close(written.point_data["u"], solution.u.x.array)
    close(written.points[:, :2], mesh.x)
    assert np.array_equal(np.sort(written.cells[0].data), np.sort(mesh.cells))
    assert set(written.cell_data) == {"coefficient", "fine_region", "darcy_flux", "error_estimate"}
    for name in ("solution", "error", "estimate", "basis_function"):
        assert matplotlib.image.imread(tmp_path / "out" / f"{name}.png").std() > 0.05


def test_three_dimensions_with_data_scenarios_and_grading(run, tmp_path):
    (tmp_path / "k.dat").write_text("4*1 4*4")
    (tmp_path / "plan.csv").write_text("w\n2\n-3\n")
    summary = run(
        """
        mesh = { size = [2.0, 1.0, 0.5], cells = [4, 2, 1], refinement = 4 }
        coefficient = { file = "k.dat", shape = [2, 2, 2] }
        fine_region = { around = ["wells", "corners", "channels"], layers = 1, extra_levels = 1 }
        output = { scenarios = "plan.csv", effective_permeability = true }
        method = { tolerance = 1e-7 }
    """
        + WELL
        + "interval = [0.1, 0.4]\nskin = 1.0\n"
    )
    close(summary["effective_permeability"], [2.5, 2.5, 1.6], 1e-6)
    rows = np.loadtxt(
        tmp_path / "out" / "scenario_wells.csv", delimiter=",", skiprows=1, usecols=(2, 3)
    )
    close(rows, np.outer([2, -3], [1, summary["wells"][0]["pressure"]]), 1e-6)


def test_mesh_file_with_groups(run, tmp_path):
    meshio.gmsh.write(tmp_path / "mesh.msh", two_materials(), "2.2")
    summary = run("""
        mesh = { file = "mesh.msh", refinement = 3 }
        coefficient.groups = { sand = 3.0, clay = [0.5, 7.0] }
        fine_region.groups = ["sand"]
        boundary = { inlet.value = 1, xmax.value = 0, default.flux = 0 }
    """)
    assert -summary["boundary_flux"]["inlet"] == SERIES


def test_time_steps_fill_a_closed_box(run, tmp_path):
    summary = run(
        BASE
        + WELL
        + """[boundary]
        default = { flux = 0.0 }
        [time]
        step = 1.0
        steps = 30
        capacity = 0.5
        initial = 7.0
        schedule = [{ start = 3.0, rates = { w = 0.0 } }]
        """,
        "--reference",
    )
    assert summary["wells"][0]["pressure"] == pytest.approx(7 + 3 / (0.5 * 2))
    history = np.loadtxt(tmp_path / "out" / "history.csv", delimiter=",", skiprows=1)
    assert history[:5, 1].tolist() == [1, 1, 1, 0, 0]


def test_growing_steps_data_in_time_and_a_series(run, tmp_path):
    summary = run(
        BASE
        + """[source]
        expression = "2 * t"
        [boundary]
        xmin = { value = "t**2" }
        default = { flux = 0.0 }
        [time]
        step = 0.1
        steps = 6
        growth = 2.0
        largest_step = 1.0
        [output]
        series = 4
        """
    )
    times = np.loadtxt(tmp_path / "out" / "history.csv", delimiter=",", skiprows=1)
    close(times, [0.1, 0.3, 0.7, 1.5, 2.5, 3.5])
    assert {"series.xdmf", "series.h5"} <= set(summary["files"])
    steps = xml.etree.ElementTree.parse(tmp_path / "out" / "series.xdmf").findall(
        "Domain/Grid/Grid"
    )
    close([float(step.find("Time").get("Value")) for step in steps], [1.5, 3.5])
    with load_h5py().File(tmp_path / "out" / "series.h5") as file:
        for step, time in zip(steps, (1.5, 3.5), strict=True):
            values = file[step.find("Attribute[@Name='u']/DataItem").text.split(":")[1]][:]
            close(values, np.full(len(file["points"]), time**2), 1e-3)


def test_reference_compares_what_is_unknown_and_3d_shows_the_inflow(run, tmp_path, capsys):
    text = BASE.replace("[2.0, 1.0]", "[2.0, 1.0, 0.5]").replace("[6, 4]", "[4, 2, 1]")
    text += "[boundary]\nzmin = { flux = 0 }\nzmax = { flux = 0 }\n" + WELL
    summary = run(
        text + WELL.replace('"w"', '"p"').replace("0.9", "1.6").replace("rate", "pressure"),
        "--reference",
    )
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines() if line}
    for name, unknown, exact in zip(
        "wp", ("pressure", "rate"), summary["reference"]["wells"], strict=True
    ):
        assert rows[name][3] == unknown
        assert float(rows[name][4]) == pytest.approx(exact[unknown])
    table = np.loadtxt(
        tmp_path / "out" / "well_inflow.csv", delimiter=",", skiprows=1, usecols=range(1, 7)
    )
    close(table[:4], [(z, z + 0.125, 0.9, 0.45, z + 0.0625, 0.25) for z in np.arange(4) / 8], 0.01)
    assert table[4:, -1].sum() == pytest.approx(summary["wells"][1]["rate"])
    assert matplotlib.image.imread(tmp_path / "out" / "well_inflow.png").std() > 0.05


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (WELL + "[output]\nprobes = [[0.9, 0.45]]", "on the axis of well 'w'"),
        ("[fine_region]\nextra_levels = 2", "extra_levels has no effect"),
        ("[fine_region]\nboxes = []\nlayers = 2", "layers has no effect"),
        ('[method]\nlayers = "ideal"\npatch_solver = "submesh"', "patch_solver has no effect"),
        ("[method.petsc_options]\ncoarse_ksp_tpye = 'cg'", "options: coarse_ksp_tpye"),
    ],
)
def test_no_option_is_ignored_in_silence(run, text, cause):
    assert cause in " ".join(run(BASE + text)["warnings"])


def test_offline_file_is_saved_used_and_checked(run, capsys):
    text = BASE + WELL + '[method]\noffline_file = "stage.npz"\n'
    assert run(text)["wells"][0] == pytest.approx(run(text)["wells"][0])
    run(text.replace("value = 2.0", "value = 3.0"), status=2)
    assert "stage.npz was made for another coefficient" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            BASE.replace("refinement", "refinment"),
            "'mesh.refinment' is not known. Did you mean 'refinement'?",
        ),
        (BASE.replace("refinement = 4", ""), "mesh.refinement is missing"),
        (
            BASE.replace("refinement = 4", "refinement = 2.5"),
            "mesh.refinement must be a whole number",
        ),
        (BASE.replace("[6, 4]", "[600000, 400000]"), "GB of memory"),
        (BASE.replace("[6, 4]", "[6]"), "mesh.cells"),
        (BASE + 'expression = "x"', "exactly one of coefficient.value"),
        (BASE.replace("value = 2.0", "value = -2.0"), "positive definite"),
        (BASE.replace("value = 2.0", "value = nan"), "coefficient.value must be a finite number"),
        (BASE.replace("value = 2.0", "value = " + "[" * 5000 + "]" * 5000), "nested"),
        (MESH + '[coefficient]\nfile = "gone.dat"', "gone.dat"),
        (MESH + "[coefficient]\nexpression = \"__import__('os').getcwd()\"", "not arithmetic"),
        (MESH + '[coefficient]\nexpression = "9**9**9**9"', "finite"),
        (MESH + f'[coefficient]\nexpression = "{"(" * 500}x{")" * 500}"', "limit is 100"),
        (MESH + f'[coefficient]\nexpression = "{"-" * 9000}x"', "limit of 100"),
        (MESH + f'[coefficient]\nexpression = "{"x+" * 6000}x"', "limit of 10000"),
        (BASE + WELL.replace("0.9", "2.9"), "Well 'w' at [2.9, 0.45] is outside the domain"),
        (BASE + WELL + WELL, "Two wells"),
        (BASE + WELL + "[boundary]\ndefault = { flux = 0 }", "imbalance of 1"),
        (BASE + "[boundary]\nxmim = { flux = 0 }", "Did you mean 'xmin'?"),
        (BASE + "[method]\nlayers = 0", "layers"),
        (BASE + '[method]\npreset = "papers"', "Did you mean 'paper'?"),
        (BASE + "[output]\nprobes = [[3, 3]]", "output.probes"),
        (BASE + '[source]\nexpression = "t"', "t is for the source and the boundary data"),
        (BASE + "[output]\nseries = 1", "output.series is for transient runs"),
        (BASE + "[time]\nstep = 1\nsteps = 9999\ngrowth = 2", "overflow"),
        ("[mesh", "not valid TOML"),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_input(run, capsys, text, cause):
    run(text, status=2)
    message = capsys.readouterr().err
    assert cause in message
    assert len(message.splitlines()) == 1


JUNK = [
    "0",
    "-1",
    "1e400",
    "true",
    '""',
    '"x +"',
    "[]",
    "[[]]",
    "[1, 2]",
    '["a", 1]',
    "[[1, 2], [3]]",
    "{}",
    "{ a = 1 }",
    "1979-05-27",
    "1" + "0" * 400,
]
KEYS = """mesh.size mesh.cells mesh.diagonal coefficient.value coefficient.scale source.expression
    boundary.xmin boundary.xmin.value boundary.top.where fine_region.boxes fine_region.around
    fine_region.groups fine_region.layers method.layers method.penalty method.tolerance
    method.cluster_size output.probes output.basis_function output.eigenvalues output.scenarios
    time time.schedule time.capacity wells"""


@settings(max_examples=120)
@given(key=st.sampled_from(KEYS.split()), value=st.sampled_from(JUNK))
def test_any_value_ends_in_a_result_or_in_our_error(tmp_path_factory, key, value):
    entries = {
        "mesh.size": "[1, 1]",
        "mesh.cells": "[2, 2]",
        "mesh.refinement": "2",
        "coefficient.value": "1",
    }
    entries |= {"time.step": "1", "time.steps": "1"} if key.startswith("time.") else {}
    path = tmp_path_factory.getbasetemp() / "junk.toml"
    path.write_text("".join(f"{k} = {v}\n" for k, v in (entries | {key: value}).items()))
    assert main(["run", str(path), "--out", str(path.with_suffix(""))]) in (0, 2)


@settings(max_examples=1000)
@given(
    st.lists(
        st.sampled_from(
            [
                *"xyz()+-*/%<>,.[]'\"_ 019ej\\\0",
                "**",
                "sin",
                "min",
                " and ",
                " not ",
                " if ",
                "lambda:",
                "pi",
            ]
        ),
        max_size=9,
    )
)
def test_any_expression_ends_in_numbers_or_in_our_error(pieces):
    try:
        assert parse_expression("".join(pieces), "key")(np.ones((3, 4))).shape == (4,)
    except felod.InputError as error:
        assert str(error).startswith("key")


def test_expression_values():
    x = np.random.default_rng(0).random((3, 9))
    found = parse_expression(
        "-x**2 + max(y, z) / 2e0 + (0.2 < x <= 0.6) * atan2(y, pi) - 7 % 4", "key"
    )(x)
    close(
        found,
        -(x[0] ** 2)
        + x[1:].max(axis=0) / 2
        + ((x[0] > 0.2) & (x[0] <= 0.6)) * np.arctan2(x[1], np.pi)
        - 3,
    )


@pytest.mark.long
@pytest.mark.ranks
def test_demo_alone_and_on_two_ranks(tmp_path):
    summaries = []
    for ranks in (1, 2):
        output = launch(
            "-m",
            "felod_dolfinx",
            "demo",
            "--out",
            tmp_path,
            ranks=ranks,
            env={"FELOD_TERMINAL": "1"},
        )
        assert output.stdout.count("bore pressure") == 1
        assert "correctors" in output.stderr  # the progress bar
        summaries.append(json.loads((tmp_path / "summary.json").read_text()))
        summaries[-1]["u"] = meshio.read(tmp_path / "solution.xdmf").point_data["u"]
        with (tmp_path / "demo.toml").open("a") as edited:
            edited.write("# mine\n")
    close(summaries[0]["u"], summaries[1]["u"])
    assert (tmp_path / "demo.toml").read_text().count("# mine") == 2
