"""Rasters, tables, lines and measurements in a case file; its pictures; the check of memory."""

import json
import resource

import matplotlib.figure
import numpy as np
import pytest
from aquifers import CLOSED, solver_of
from support import close, launch

import felod_dolfinx as felod
from felod_dolfinx import io, plots
from felod_dolfinx.command.main import main
from felod_dolfinx.runtime import environment

HEADS = 100 + np.add.outer(np.arange(8) / 10, np.zeros(8))
CASE = """
mesh = { size = [800, 800], origin = [628000, 5744000], cells = [4, 4], refinement = 2 }
coefficient.value = 300
source.value = { table = "gauge.csv", column = "rain", stepwise = true, scale = 0.001 }
boundary = { default.flux = 0, xmax.value.file = "heads.npy" }
leakage = { coefficient = 1e-4, level = "100 + t / 10" }
[[wells]]
name = "pump"
position = [628450, 5744550]
radius = 0.2
rate = 0
pressure_limit = 99
[inner.river]
along = "river.csv"
conductance = 2
level = { table = "gauge.csv", column = "stage", offset.file = "heads.npy" }
[time]
substeps = false
start = 10
step = 2
steps = 4
capacity = 0.05
initial = "steady"
schedule = [{ start = 10, rates.pump = -1500 }]
[output]
probes = [[628250, 5744350]]
measured = "seen.csv"
units = { length = "m", time = "d", head = "m", rate = "m³/d" }
"""


@pytest.fixture
def figures(monkeypatch):
    """Keep the figures, and write empty files for them."""
    kept = {}

    def save(figure, file, **_):
        kept[len(kept)] = figure
        file.touch()

    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", save)
    return kept


def run(folder, text):
    np.save(folder / "heads.npy", HEADS)
    (folder / "gauge.csv").write_text("time (d);stage (m);rain\n0;0;1\n13;1,5;\n15;0,5;4\n20;0;0\n")
    (folder / "river.csv").write_text("x,y\n627900,5744100\n628330,5744220\n628900,5744130\n")
    (folder / "seen.csv").write_text(
        "time,probe 1.drawdown,pump.rate,notes\n12,0.1,,dry\n16,,-400,\n"
    )
    (folder / "case.toml").write_text(text)
    return main(["run", str(folder / "case.toml"), "--out", str(folder / "out")])


@pytest.mark.filterwarnings("ignore:The fine mesh itself")
@pytest.mark.parametrize("scheme", [pytest.param("p1", marks=pytest.mark.long), "finite_volume"])
def test_a_case_file_says_what_a_script_does_and_its_pictures_show_it(scheme, tmp_path, figures):
    assert run(tmp_path, CASE + f'[method]\nscheme = "{scheme}"\nsolver = "fine"') == 0
    heads = io.read_grid(tmp_path / "heads.npy")
    solver = solver_of(
        "p1 fine" if scheme == "p1" else "volumes fine",
        [4, 4],
        2,
        [800.0, 800.0],
        300.0,
        wells=[felod.Well("pump", (450, 550), 0.2, rate=0.0, pressure_limit=99.0)],
        boundary=CLOSED | {"xmax": felod.FixedValue(heads)},
        inner={
            "river": felod.Conductance(0, 2, along=[(-100, 100), (330, 220), (900, 130)]),
            "leakage": felod.Conductance(0, 1e-4),
        },
    )
    history = felod.solve_transient(
        solver,
        [12, 14, 16, 18],
        start=10,
        substeps=False,
        capacity=0.05,
        initial="steady",
        schedule=[{"start": 10, "rates": {"pump": -1500}}],
        source=felod.Series([0, 15], [1e-3, 4e-3], stepwise=True),
        boundary={
            "river": felod.Series([0, 13, 15, 20], [0, 1.5, 0.5, 0], offset=heads),
            "leakage": lambda _, t: 100 + t / 10,
        },
        probes=[(250, 350)],
    )
    table = np.loadtxt(tmp_path / "out" / "history.csv", delimiter=",", skiprows=1)
    close(table[:, 1], history.rates["pump"], 1e-6)
    close(table[:, 3], history.probes[:, 0], 1e-8)
    assert (table[:, 1] > -1500).all() and (table[:, 2] == 99).all()  # noqa: PT018
    balance = json.loads((tmp_path / "out" / "summary.json").read_text())["balance"]
    assert balance == pytest.approx(history.final.balance, rel=1e-5)

    plan, curves = figures.values()
    assert {"river", "well", "probe"} <= {text.get_text() for text in plan.legends[0].texts}
    assert (plan.axes[0].get_xlabel(), plan.axes[1].get_title()) == ("x (m)", "solution (m)")
    assert "5744400" in [text.get_text() for text in plan.axes[0].get_yticklabels()]
    computed, measured = curves.axes[1].lines[:2]
    assert (curves.axes[1].get_ylabel(), curves.axes[1].get_xscale()) == ("drawdown (m)", "linear")
    close(computed.get_ydata(), history.initial_probes - history.probes[:, 0], 1e-5)
    assert measured.get_ydata()[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"stage"', '"level"', "no values in a column 'level'"),
        ("steps = 4", "steps = 6", "Extend the table"),
        ("stepwise = true", "stepwise = 1", "must be true or false"),
        ("stepwise", "steps", "Did you mean 'stepwise'"),
        ('"river.csv"', '"seen.csv"', "no header with known columns"),
        ('"river.csv"', "[[1, 2, 3], [4, 5, 6]]", "two or more points of 2 numbers"),
        ('name = "pump"', 'name = "well"', "the column 'pump.rate' is not known"),
        ('time = "d"', 'tme = "d"', "Did you mean 'time'"),
    ],
)
def test_bad_input(old, new, cause, tmp_path, capsys):
    assert run(tmp_path, CASE.replace(old, new) + '[method]\nscheme = "finite_volume"') == 2
    assert cause in capsys.readouterr().err


def test_a_table_must_ascend_and_hold_numbers(tmp_path):
    for text, cause in (("0,1\n2,1\n1,1", "must ascend"), ("2020-01-01,1", "is not a number")):
        (tmp_path / "t.csv").write_text(f"time,value\n{text}\n")
        with pytest.raises(felod.InputError, match=cause):
            io.read_series(tmp_path / "t.csv")


@pytest.mark.parametrize("downwards", [False, True])
def test_the_top_is_on_top_and_growing_steps_get_a_logarithmic_axis(downwards, tmp_path, figures):
    wells = [felod.Well("w", (0.4, 0.4), 1e-3, rate=-1.0)]
    solver = solver_of("volumes fine", [2, 2, 2], 2, [1.0] * 3, wells=wells)
    history = felod.solve_transient(solver, np.geomspace(1e-3, 1, 6))
    plots.plot_solution(tmp_path / "a.png", history.final, downwards=downwards)
    plots.plot_inflow(tmp_path / "b.png", history.final, downwards=downwards)
    plots.plot_history(tmp_path / "c.png", history)
    section = figures[0].axes[2]
    assert section.get_ylabel() == ("depth" if downwards else "z")
    assert section.yaxis_inverted() == figures[1].axes[0].yaxis_inverted() == downwards
    assert figures[2].axes[0].get_xscale() == "log"


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_container_or_of_a_batch_job_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"9:cpu:/other\n{line}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("2000000\n")
    monkeypatch.setattr(environment, "_PROCESS", tmp_path)
    monkeypatch.setattr(environment, "_GROUPS", tmp_path)
    (tmp_path / "A.DATA").write_text("RUNSPEC\nDIMENS\n100 100 10 /\nGRID\n")
    with pytest.raises(felod.InputError, match="needs about 0.06 GB .* limit is 0.002 GB"):
        io.read_deck(tmp_path / "A.DATA")


@pytest.mark.long
def test_a_deck_too_large_for_ulimit_is_refused_before_its_data(tmp_path):
    (tmp_path / "A.DATA").write_text("RUNSPEC\nDIMENS\n1000 1000 15 /\nGRID\nPORO\n15000000*1 /\n")
    result = launch(
        *("-m", "felod_dolfinx", "run", tmp_path / "A.DATA", "--out", tmp_path),
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2),
    )
    assert (result.returncode, "needs about 9 GB" in result.stderr) == (2, True)
