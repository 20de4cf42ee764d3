"""Decks against OPM Flow's results, which benchmarks/opm_flow.py has stored."""

import csv
import json

import meshio
import numpy as np
import pytest
from decks import in_time, random_deck
from support import ROOT, SHARED, close, needs_data, quiet

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.io import read_deck

BY_FLOW = json.loads((ROOT / "tests" / "stored" / "opm_flow.json").read_text())


def run(folder, deck, case=None):
    (path := folder / "MODEL.DATA").write_text(deck)
    if case is not None:
        (path := folder / "case.toml").write_text('deck.file = "MODEL.DATA"\n' + case)
    assert main(["run", str(path), "--out", str(folder)]) == 0
    return json.loads((folder / "summary.json").read_text())


def results(summary):
    return {well["name"]: [well["rate"], well["pressure"]] for well in summary["wells"]}


def agree(found, expected, tolerance):
    assert list(found) == sorted(expected)
    for name, pair in found.items():
        assert pair == pytest.approx(expected[name], rel=tolerance), name


@pytest.mark.parametrize("seed", range(6))
def test_random_decks(seed, tmp_path):
    agree(results(run(tmp_path, random_deck(seed))), BY_FLOW[seed], 2e-5)
    assert np.ptp(meshio.read(tmp_path / "solution.vtu").cell_data["pressure"][0]) > 0


def test_an_empty_title_does_not_swallow_the_units(tmp_path):
    deck = random_deck(1).replace("FIELD", "TITLE\n\nFIELD")
    agree(results(run(tmp_path, deck)), BY_FLOW[1], 2e-5)


def test_multiscale_scenarios_and_time_steps(tmp_path):
    deck = random_deck(0)
    (tmp_path / "plans.csv").write_text("scenario,P1.pressure\nsame,100\nlower,95\n")
    case = 'method.layers = 1\nmesh.cells = [3, 3, 1]\noutput.scenarios = "plans.csv"'
    agree(results(run(tmp_path, deck, case)), BY_FLOW[0], 1e-3)
    with (tmp_path / "scenario_wells.csv").open() as stream:
        rows = {(row["scenario"], row["name"]): row for row in csv.DictReader(stream)}
    assert float(rows["same", "P1"]["rate"]) == pytest.approx(BY_FLOW[0]["P1"][0], rel=1e-3)
    assert float(rows["lower", "P1"]["pressure"]) == pytest.approx(95)
    agree(results(run(tmp_path, deck, "time = { step = 1, steps = 3 }")), BY_FLOW[0], 2e-5)


def test_storage_is_pore_volume_times_compressibility(tmp_path):
    (tmp_path / "TANK.DATA").write_text(
        "RUNSPEC\nDIMENS\n2 1 1 /\nWATER\nNOGRAV\nGRID\nEQUALS\nDX 10 /\nDY 10 /\nDZ 5 /\n"
        "TOPS 0 /\nPORO 0.2 /\nPERMX 1e9 /\nPERMY 1e9 /\nPERMZ 1 /\n/\nPROPS\n"
        "PVTW\n100 1.25 3e-5 1 /\nROCK\n100 2e-5 /\nSOLUTION\nEQUIL\n0 100 /\nSCHEDULE\n"
        "WELSPECS\nI G 1 1 1* WATER /\n/\nCOMPDAT\nI 2* 1 1 /\n/\n"
        "WCONINJE\n'I*' WATER OPEN RATE 0.01 /\n/\n"
    )
    deck = read_deck(tmp_path / "TANK.DATA")
    history = felod.solve_transient(
        felod.VolumeSolver(deck), [1, 2], capacity=deck.capacity, initial=deck.initial
    )
    close(history.pressures["I"], 100 + 0.01 * 1.25 * np.array([1, 2]) / (200 * 5e-5), 1e-6)


def test_what_is_approximate_is_said(tmp_path):
    deck = random_deck(0).replace("\nWATER\n", "\nWATER\nOIL\n").replace(" 1e-09 ", " 1e-4 ")
    summary = run(
        tmp_path, deck.replace("P3 OPEN", "P3 SHUT").replace("BHP 5* 100.0", "BHP 5* 500")
    )
    for words in ("water alone", "'P3' is shut", "'P1' would flow backwards"):
        assert any(words in warning for warning in summary["warnings"]), words
    assert results(summary)["P1"][0] == results(summary)["P3"][0] == 0


@needs_data
@pytest.mark.parametrize("method", ["auto", "multiscale"])
@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("SPE10_BLOCK", [75.370, -15.403, -20.929, -29.510, -9.528]),
        ("MODEL2_WATER", [6093.0, -6093.0]),
        ("REEK_WATER", [1064.8, -1064.8]),
        ("FAULTED", [500, -142.681, -100, -257.319]),
        ("EGG_WATER", [328.055, 734.520, 598.084, 477.841, 1093.18, 425.893, 416.970, 362.271]),
    ],
)
@pytest.mark.long
def test_public_decks(name, rates, method, tmp_path):
    deck = (SHARED / "data" / "decks" / f"{name}.DATA").read_text()
    deck = deck.replace("'../", f"'{SHARED}/data/")
    wells = run(tmp_path, deck, f'method.solver = "{method}"')["wells"]
    assert [well["rate"] for well in wells[: len(rates)]] == pytest.approx(rates, rel=1e-3)
    if name == "FAULTED":
        pressures = [well["pressure"] for well in wells]
        assert pressures == pytest.approx([179.360, 100, 134.764, 101], rel=1e-3)


@needs_data
@quiet
@pytest.mark.long
def test_whole_field_decks_run_steadily_and_in_time():
    paths = [*(SHARED / "data" / "model2").glob("*.DATA"), *SHARED.glob("data/reek/model/*.DATA")]
    assert len(paths) == 52
    for path in paths:
        deck = read_deck(path, date="last", ignore="all")
        steady = [well.rate for well in felod.VolumeSolver(deck).solve().wells.values()]
        assert abs(sum(steady)) < 1e-6 * (1 + np.abs(steady).sum()), path
        # What the wells have brought in is what the rock has stored.
        history = in_time(deck)
        volume = np.diff(deck.times, prepend=0) @ sum(history.rates.values())
        rise = history.final.u - getattr(deck.initial, "values", deck.initial)
        stored = np.nansum(deck.capacity.values * deck.geometry.volumes * rise)
        assert stored == pytest.approx(volume, rel=1e-4), path
