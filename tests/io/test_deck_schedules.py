"""A deck's wells, dates, initial state and aquifers, against closed forms and dense algebra."""

import datetime
import json

import numpy as np
import pytest
from decks import ALONG_I, DARCY, MOBILITY, in_series, in_time, opened, small_deck, steady_rate
from field_decks import field_deck
from support import close, launch, quiet

import felod_dolfinx as felod
from felod_dolfinx.command.main import main

RATE, WEIGHT, STORAGE = in_series(ALONG_I, ALONG_I), 9.80665e-2, 100 * 80 * 10 * 0.2 * 1e-6
LATER = (
    "DATES\n1 FEB 2020 /\n/\nWELTARG\nP BHP 140 /\n/\nTSTEP\n10 /\nWELOPEN\nI SHUT /\n/\nTSTEP\n5 /"
)
PRODUCER = "WELSPECS\nP G 1 1 2000 WATER /\n/\nCOMPDAT\nP 2* 1 1 OPEN 1* 5 /\n/\n"


def test_a_steady_run_names_its_date_and_takes_another(tmp_path):
    text = small_deck(schedule=LATER)
    with pytest.warns(felod.FelodWarning, match="that of 2020-01-01. Later.* wells 'I', 'P'"):
        assert steady_rate(tmp_path, text) == pytest.approx(RATE)
    for date in ("2020-02-01", "5 feb 2020", datetime.date(2020, 2, 10), 31, "last"):
        assert steady_rate(tmp_path, text, date=date) == pytest.approx(2 * RATE)
    deck = opened(tmp_path, text, date=41.5)
    assert (deck.date, deck.times.tolist()) == ("2020-02-11 12:00:00", [31, 41, 46])
    assert ([well.name for well in deck.wells], deck.names) == (["P"], ["I", "P"])
    for date, cause in (
        ("2021-01-01", "from 2020-01-01 to 2020-02-16"),
        ("soon", "must be one like"),
    ):
        with pytest.raises(felod.InputError, match=cause):
            opened(tmp_path, text, date=date)


def test_the_command_takes_a_date_or_the_whole_schedule(tmp_path, capsys):
    text = small_deck(schedule="WELOPEN\nI SHUT /\n/\nTSTEP\n2 /\nWELOPEN\nI /\n/\n" + LATER)
    (path := tmp_path / "A.DATA").write_text(text)
    assert main(["run", str(path), "--out", str(tmp_path)]) == 0
    assert "steady flow with the wells of 2020-01-03" in capsys.readouterr().out
    (case := tmp_path / "a.toml").write_text('deck.file = "A.DATA"\ntime.largest_step = 10')
    assert main(["run", str(case), "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["end_date"], summary["wells"][0]["pressure"]) == ("2020-02-16", 0)
    history = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
    close(history["time"], [2, 2 + 29 / 3, 2 + 58 / 3, 31, 41, 46])
    close(history["Irate"][[0, 3, 4, 5]], [0, RATE, 2 * RATE, 0], 1e-3)
    assert main(["run", str(case), "--date", "last", "--out", str(tmp_path)]) == 2


def test_steps_are_cut_at_the_decks_changes_and_a_run_goes_on(tmp_path):
    controls = "WCONHIST\nP OPEN WRAT 0 {} /\n/\nTSTEP\n{} /\n"
    wells = PRODUCER + controls.format(0.1, 1.5) + "WPIMULT\nP 2 /\n/\n" + controls.format(0.3, 1)
    deck, seen = opened(tmp_path, small_deck((1, 1, 1), wells=wells)), []
    history = in_time(deck, [1, 2, 3], observer=lambda t, _: seen.append(t), observe_every=2)
    close(history.rates["P"], [-0.1, -0.2, -0.3])
    drawdowns = np.array([0.1, 0.3, 0.6]) / STORAGE + np.array([0.1 / 5, 0.03, 0.03]) / MOBILITY
    close(history.pressures["P"] + deck.heads["P"], 200 - drawdowns)
    assert seen == [2, 3]
    later = in_time(deck, [2, 3], initial=in_time(deck, [1]).final, start=1.0)
    close(later.pressures["P"], history.pressures["P"][1:])
    with pytest.warns(felod.FelodWarning, match="replaces the deck's.* wells 'P'"):
        own = in_time(deck, [1, 2], schedule=[{"start": 1, "rates": {"P": -0.05}}])
    close(own.rates["P"], [-0.1, -0.05])
    with pytest.warns(felod.FelodWarning, match="capacity is 1"):
        felod.solve_transient(felod.VolumeSolver(deck), [1])


def crossing(fate):
    """Two sealed layers. O, which is open to both, cannot produce against its limit."""
    wells = f"""WELSPECS\nI G 1 1 2000 WATER /\nP G 1 1 2000 WATER /
O G 1 1 2000 WATER 2* {fate} /\n/
COMPDAT\nI 2* 1 1 OPEN 1* 5 /\nP 2* 2 2 OPEN 1* 5 /\nO 2* 1 2 OPEN 1* 5 /\n/
WCONINJE\nI WATER OPEN BHP 2* 220 /\n/\nWCONPROD\nP OPEN BHP 5* 180 /\nO OPEN BHP 5* 230 /\n/"""
    return small_deck((1, 1, 2), wells=wells, edit="TRANZ\n1 0 /")


@pytest.mark.parametrize(("fate", "between"), [("SHUT", 1), ("STOP", 1 + 5 / 2)])
def test_a_well_that_would_flow_backwards_is_shut_or_stopped(fate, between, tmp_path):
    deck, words = opened(tmp_path, crossing(fate)), f"'O' would flow backwards.* is {fate.lower()}"
    for solver in (felod.VolumeSolver(deck), felod.ReferenceSolver(deck)):
        with pytest.warns(felod.FelodWarning, match=words):
            wells = solver.solve().wells
        close([wells["I"].rate, wells["O"].rate], [in_series(between), 0])
    with pytest.warns(felod.FelodWarning, match=words):
        history = in_time(deck, [1e6, 2e6])
    close([history.rates["I"], history.rates["O"]], [[in_series(between)] * 2, [0, 0]], 1e-7)


@quiet
def test_a_source_reaches_the_problem_with_the_shut_well(tmp_path):
    wells = felod.VolumeSolver(opened(tmp_path, crossing("SHUT"))).solve(source=1e-4).wells
    assert wells["I"].rate + wells["P"].rate == pytest.approx(-1e-4 * 2 * 100 * 80 * 10)


@quiet
def test_a_well_that_is_shut_in_time_waits_for_its_next_control(tmp_path):
    control = "WCONPROD\nP OPEN BHP 5* {} /\n/\nTSTEP\n{} /\n"
    fill = (
        "WELSPECS\nI G 1 1 2000 WATER /\n/\nCOMPDAT\nI 2* 1 1 /\n/\nWCONINJH\nI WAT OPEN 0.1 /\n/\n"
    )
    wells = PRODUCER + fill + control.format(210, "3*1") + control.format(210, 1e6)
    history = in_time(opened(tmp_path, small_deck((1, 1, 1), wells=wells)))
    close(history.rates["P"], [0, 0, 0, -0.1], 1e-5)  # by day 2 the cell is at 212.5 bar


@pytest.mark.parametrize("options", [{}, {"solver": "multiscale"}, {"tolerance": 1e-8}])
def test_balanced_rates_keep_the_water_in_place(options, tmp_path):
    rates = "WCONINJE\nI WATER OPEN RATE 10 /\n/\nWCONPROD\nP OPEN WRAT 1* 10 3* 290 /\n/"
    more = {"solution": "EQUIL\n2000 300 /\n2000 340 /", "regions": "EQLNUM\n1 1 2 /"}
    deck = opened(tmp_path, small_deck(schedule=rates, edit="MULTPV\n1 1 2 /", **more))
    u = felod.VolumeSolver(deck, **options).solve().u
    assert np.average(u.ravel(), weights=[1, 1, 2]) + 2000 * WEIGHT == pytest.approx(320)


@pytest.mark.parametrize(
    ("more", "factor"),
    [
        ("WPIMULT\nP 9 /\nP 0.5 /\n/", 2.5),
        ("WPIMULT\nP 2 3 1 1 /\nP 3 0 0 1 /\nP 7 2 /\n/", 30),
        ("WELPI\nP 3 /\n/", 3 / MOBILITY),
        ("WEFAC\nP 0.4 /\n/", 2),
        (
            "COMPDAT\nP 2 1 1 1 OPEN 1* 9 /\n/\nCOMPLUMP\nP 2 1 1 1 7 /\n/\n"
            "WELOPEN\nP SHUT 3* 7 7 /\n/",
            5,
        ),
        ("WLIST\n'*A' NEW I P /\n'*A' DEL I /\n/\nWPIMULT\n'*A' 2 /\n/", 10),
        ("COMPDAT\nP 2* 1 1 OPEN 2* 2 500 1 2* 7.389056 /\n/", 2 * np.pi * DARCY * 500 / 3),
        (
            "COMPDAT\nP 2* 1 1 OPEN 2* 2 500 1 2* 7.389056 /\n/\nCSKIN\nP 4* 3 /\n/",
            2 * np.pi * DARCY * 100,
        ),
        ("COMPDAT\nP 2* 1 1 OPEN 2* 2 500 4 2* 0.5 /\n/", 2 * np.pi * DARCY * 500 / 4),
    ],
)
def test_connections(more, factor, tmp_path):
    expected = 40 * MOBILITY / (1 / 5 + 2 / ALONG_I + 1 / factor)
    assert steady_rate(tmp_path, small_deck(schedule=more)) == pytest.approx(expected)


@quiet
@pytest.mark.parametrize(
    ("phases", "more", "rate"),
    [
        ("", "WCONHIST\nP OPEN WRAT 7 20 /\n/", 20),
        ("OIL", "WCONHIST\nP OPEN ORAT 7 20 1e5 /\n/", 27),
        ("", "WHISTCTL\nBHP /\nWCONHIST\nP OPEN WRAT 0 20 4* 200 /\n/", RATE / 2),
        (
            "",
            "WCONHIST\nP OPEN WRAT 0 1 /\n/\nWELTARG\nP BHP 210 /\n/\n"
            "WCONHIST\nP OPEN WRAT 0 900 /\n/",
            RATE / 4,
        ),
        ("", "WCONINJH\nI WATER OPEN 30 /\n/\nWTMULT\nI WRAT 0.5 /\n/\nWEFAC\nI 0.8 /\n/", 12),
        ("", "WCONPROD\nP OPEN GRUP 3* 25 2* 30 1 /\n/\nWTADD\nP LRAT 2 /\n/", 27),
        ("", "WCONPROD\nP OPEN WRAT 1* WUMAX 3* 180 /\n/", RATE),
        ("", "FBHPDEF\n200 /\nWCONPROD\nP OPEN BHP /\n/", RATE / 2),
        ("", "WCONPROD\nP OPEN WRAT 1* 1e20 3* 180 /\n/\nWELTARG\nI WRAT 0.01 /\n/", 0.01),
        ("", "WCONPROD\nP OPEN WRAT 1* 1e11 3* 180 /\n/\nWELTARG\nI WRAT 0.01 /\n/", 0.01),
        ("GAS", "WCONINJE\nI GAS OPEN RATE 1e6 35 /\n/", 35),
        ("", "ACTIONX\nA 1 /\nWBHP P < 190 /\n/\nWELOPEN\nP SHUT /\n/\nENDACTIO", RATE),
    ],
)
def test_controls(phases, more, rate, tmp_path):
    text = small_deck(runspec=phases, schedule=more)
    assert steady_rate(tmp_path, text, ignore="all") == pytest.approx(rate)


@pytest.mark.parametrize(
    ("keyword", "items"),
    [
        ("WEFAC", "WUUP"),
        ("WELPI", "WUPI"),
        ("WTMULT", "BHP FUCUT"),
        ("WTADD", "BHP GUMORE"),
        ("WCONHIST", "OPEN WRAT 0 WUSEEN"),
        ("WCONINJH", "WATER OPEN WUSEEN"),
    ],
)
def test_a_record_that_needs_a_users_quantity_is_named(keyword, items, tmp_path):
    text = small_deck(schedule=f"{keyword}\nP {items} /\n/")
    with pytest.raises(felod.InputError, match=f"(?s){keyword}: UDQ.*--ignore UDQ"):
        steady_rate(tmp_path, text)
    with pytest.warns(felod.FelodWarning, match="as asked"):
        rate = steady_rate(tmp_path, text, ignore=["udq"])
    assert rate == pytest.approx(RATE)


@quiet
@pytest.mark.parametrize(
    ("first", "then", "depth"),
    [
        ("", "", 2015),
        ("", "COMPDAT\nP 2* 1 1 /\n/", 2015),
        ("COMPORD\nP INPUT /\n/", "", 2025),
        ("", "WELSEGS\nP 1990 0 1* INC /\n2 2 1 1 1 1 1 1 /\n/", 1990),
    ],
)
def test_the_default_reference_depth_is_set_once(first, then, depth, tmp_path):
    wells = f"WELSPECS\nP G 1 1 1* WATER /\n/\n{first}\nCOMPDAT\nP 2* 3 3 /\nP 2* 2 2 /\n/\n{then}"
    deck = opened(tmp_path, small_deck((1, 1, 3), wells=wells + "\nWCONPROD\nP OPEN BHP /\n/"))
    assert deck.heads["P"] == pytest.approx(WEIGHT * depth)


@quiet
def test_state_and_storage_by_region(tmp_path):
    more = {
        "props": "ROCKOPTS\n2* ROCKNUM /\nROCK\n200 1e-6 /\n/\n200 5e-6 /\n"
        "PVTW\n200 1 0 0.5 /\n200 1 2e-6 0.5 /",
        "regions": "ROCKNUM\n1 2 3 /\nPVTNUM\n2 1 1 /",
        "edit": "MULTIPLY\nPORV 10 2 2 /\n/",
    }
    text = small_deck(**more).replace("EQUIL\n2000 200 /", "{}")
    deck = opened(tmp_path, text.format("EQUALS\nPRESSURE 150 /\n/\nADD\nPRESSURE 7 3 3 /\n/"))
    close(deck.capacity.values.ravel() * 100 * 80 * 10, STORAGE * np.array([3, 10, 5]))
    close((deck.initial.values + deck.cell_heads).ravel(), [150, 150, 157])
    deck = opened(tmp_path, text.format("PRVD\n2000 100\n2010 120 /"))
    assert deck.initial + 2005 * WEIGHT == pytest.approx(110)


@pytest.mark.parametrize(
    "aquifer",
    [
        "AQUFET\n2000 210 1e5 1e-5 4 1 1 1 1 1 1 1 I- /",
        "AQUFETP\n1 2000 210 1e5 1e-5 4 /\n/\nAQUANCON\n1 1 1 1 1 1 1 X- /\n/",
    ],
)
def test_an_aquifer_feeds_and_runs_down(aquifer, tmp_path):
    wells = (
        PRODUCER
        + "WCONPROD\nP OPEN BHP 5* 180 /\n/\nTSTEP\n3*0.1 /\nWPIMULT\nP 2 /\n/\nTSTEP\n0.2 /"
    )
    deck = opened(tmp_path, small_deck((1, 1, 1), wells=wells, solution=aquifer), date=0)
    with pytest.warns(felod.FelodWarning, match="keep their initial pressures"):
        assert felod.VolumeSolver(deck).solve().wells["P"].rate == pytest.approx(
            -30 / (1 / 4 + 1 / 10)
        )
    u, stores, expected = np.array([30.0, 20.0]), np.diag([1.0, STORAGE]), []
    for step, index in [(0.1, 10)] * 3 + [(0.2, 20)]:
        u = np.linalg.solve(stores / step + [[4, -4], [-4, 4 + index]], stores @ u / step)
        expected.append([4 * (u[0] - u[1]), -index * u[1]])
    rates = in_time(deck).rates
    close(np.transpose([rates["aquifer 1"], rates["P"]]), expected)


@pytest.mark.parametrize(
    ("system", "metre", "bar", "hour"),
    [("LAB", 100, 1 / 1.01325, 24), ("PVT-M", 1, 1 / 1.01325, 1)],
)
def test_other_units_give_the_same_flow(system, metre, bar, hour, tmp_path):
    def text(m, p, units):
        blocks = f"EQUALS\nDX {100 * m} /\nDY {80 * m} /\nDZ {10 * m} /\nTOPS 0 /\n/"
        wells = f"""WELSPECS\nI G 1 1 0 WATER /\nP G 3 1 {50 * m} WATER /\n/
COMPDAT\n'*' 2* 1 1 /\n/
WCONINJE\nI WATER OPEN BHP 2* {220 * p} /\n/\nWCONPROD\nP OPEN BHP 5* {200 * p} /\n/"""
        return small_deck(geometry=blocks, wells=wells, runspec=units, props="DENSITY\n/")

    found = steady_rate(tmp_path, text(metre, bar, system)) * hour / metre**3
    assert found == pytest.approx(steady_rate(tmp_path, text(1, 1, "")), rel=1e-6)


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.parametrize("case", ["", "[time]", 'method.solver = "multiscale"\n[time]'])
def test_ranks_agree(case, tmp_path):
    text = field_deck(1).replace("P2 OPEN BHP 5* 70", "P2 OPEN BHP 5* 190")
    (tmp_path / "A.DATA").write_text(text)
    more = "output = { darcy_flux = true, probes = [[250, 20, 1]] }"
    (tmp_path / "a.toml").write_text(f'deck.file = "A.DATA"\n{more}\n{case}')
    found = []
    for ranks in (1, 3):
        launch("-m", "felod_dolfinx", "run", "a.toml", "--out", ranks, ranks=ranks, cwd=tmp_path)
        summary = json.loads((tmp_path / str(ranks) / "summary.json").read_text())
        assert any("'P2' would flow backwards" in warning for warning in summary["warnings"])
        found.append(
            [w[key] for w in summary["wells"] for key in ("rate", "pressure")] + summary["probes"]
        )
    close(*found, 1e-5)
