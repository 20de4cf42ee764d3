"""What bears on the flow of water is honoured, or is shown not to act, or stops the run."""

import json
import re

import numpy as np
import pytest
from aquifer_decks import KINDS, aquifer_deck, volume_errors
from decks import ALONG_I, MOBILITY, in_series, in_time, opened, small_deck, steady_rate
from support import ROOT, close, quiet

import felod_dolfinx as felod
from felod_dolfinx.command.main import main

RATE = in_series(ALONG_I, ALONG_I)  # about 115
BY_FLOW = np.load(ROOT / "tests" / "stored" / "opm_flow_aquifers.npz")
REGIONS = {"regions": "EQLNUM\n1 2 2 /", "runspec": "EQLOPTS\nTHPRES /"}
TWO_LEVELS = "EQUIL\n2000 200 /\n2000 200 /\n"
VFPPROD = "VFPPROD\n1 2000 LIQ /\n10 500 /\n10 50 /\n1 /\n0 /\n0 /\n"
VFPPROD += "1 1 1 1 160 170 /\n2 1 1 1 200 210 /\n"
VFPINJ = "VFPINJ\n1 2000 WAT /\n10 500 /\n10 50 /\n1 210 200 /\n2 250 240 /\n"


def schedule(text):
    return {"schedule": text}


def compaction(links):
    return {"runspec": "ROCKCOMP\n/", "props": f"ROCKTAB\n100 1 0.5\n150 1 {links}\n300 1 1 /"}


#: For each name: a deck on which it would act, and one on which it would not.
CASES = {
    "GCONPROD": (
        schedule("GRUPTREE\nG TOP /\n/\nGCONPROD\nTOP WRAT 1* 100 /\n/"),
        schedule("GCONPROD\nFIELD LRAT 1* 100 1* 120 /\nG WRAT 1* 1 /\nG WRAT 1* 130 /\n/"),
    ),
    "GCONINJE": (
        schedule("GCONINJE\nFIELD WATER VREP 3* 0.9 /\n/"),
        schedule("GCONINJE\nG WATER RATE 120 1* 1 /\nG GAS RATE 1 /\n/"),
    ),
    "VFPPROD": tuple(
        schedule(f"{VFPPROD}WCONPROD\nP OPEN BHP 5* 180 {limit} 1 /\n/") for limit in (30, 25)
    ),
    "VFPINJ": tuple(
        schedule(f"{VFPINJ}WCONINJE\nI WATER OPEN BHP 2* 220 {limit} 1 /\n/") for limit in (20, 25)
    ),
    "WECON": (schedule("WECON\nP 12* 200 /\n/"), schedule("WECON\n'*' 2* 0.9 9* 50 /\n/")),
    "WPOLYMER": (schedule("WPOLYMER\nI 1 0 /\n/"), schedule("WPOLYMER\nI 0 0 /\n/")),
    "WELSEGS": tuple(
        schedule(f"WELSEGS\nP 2000 0 1* INC {terms} /\n2 2 1 1 1 1 1 1 /\n/")
        for terms in ("HFA", "'H--'")
    ),
    "ACTIONX": tuple(
        schedule(f"{first}ACTIONX\nA 1 /\nWBHP P < 190 /\n/\nWELOPEN\nP SHUT /\n/\nENDACTIO")
        for first in ("", "TSTEP\n1 /\n")
    ),
    "THPRES": tuple(
        REGIONS | {"solution": f"{TWO_LEVELS}THPRES\n2 1 {drop} /\n/"} for drop in (5, "1*")
    ),
    "ROCKTAB": (compaction(0.9), compaction(1)),
    "REGIONAL": tuple(
        {"props": f"PVTW\n200 1 0 {viscosity} /\n200 1 0 0.5 /", "regions": "PVTNUM\n1 2 2 /"}
        for viscosity in (9, 0.501)
    ),
    "COMPRESSIBILITY": tuple({"props": f"PVTW\n{p} 1 1e-4 0.5 /"} for p in (1, 190)),
    "ODD": ({"grid": "ODD\n1 /"}, {}),
    "CARFIN": ({"grid": "CARFIN\nL 1 1 1 1 1 1 2 2 1 /\nPERMX\n4*1e-3 /\nENDFIN"}, {}),
}


@quiet
@pytest.mark.parametrize("name", CASES)
def test_it_stops_a_run_only_where_it_would_act(name, tmp_path):
    acting, idle = (small_deck(**more) for more in CASES[name])
    assert steady_rate(tmp_path, idle) == pytest.approx(RATE)
    with pytest.raises(felod.InputError, match=rf"(?s)A.DATA, line \d+.*--ignore {name} "):
        steady_rate(tmp_path, acting)
    with pytest.raises(felod.InputError, match=f"--ignore {name} "):
        in_time(opened(tmp_path, acting), [0.5], substeps=True)
    for ignore in ([name.lower()], "all"):
        deck = opened(tmp_path, acting, ignore=ignore)
        assert felod.VolumeSolver(deck).solve().wells["I"].rate == pytest.approx(RATE)
        assert deck.ignored == [name]


@quiet
def test_a_limit_acts_from_its_date_until_it_is_lifted(tmp_path):
    later = "TSTEP\n1 /\nGCONPROD\nG WRAT 1* 50 /\n/\nTSTEP\n1 /\nGCONPROD\nG NONE /\n/\nTSTEP\n1 /"
    text = small_deck(schedule=later)
    assert in_time(opened(tmp_path, text), [1.0]).rates["I"] == pytest.approx([RATE], rel=0.01)
    assert steady_rate(tmp_path, text, date=2) == pytest.approx(RATE)
    with pytest.raises(felod.InputError, match="GCONPROD"):
        in_time(opened(tmp_path, text), [3.0], substeps=True)


def test_one_message_has_every_cause_and_the_flag_that_runs(tmp_path, capsys):
    more = CASES["THPRES"][0] | CASES["GCONPROD"][0] | CASES["ODD"][0]
    more["runspec"] += "\nOIL"
    (path := tmp_path / "A.DATA").write_text(small_deck(**more) + "WECON\nP 12* 1 /\n/")
    command = ["run", str(path), "--out", str(tmp_path / "out")]
    assert main([*command, "--ignore", "odd"]) == 2
    assert not (tmp_path / "out" / "summary.json").exists()
    flag = re.search(r"--ignore (\S+)", capsys.readouterr().err)[1]
    assert sorted(flag.split(",")) == ["GCONPROD", "ODD", "THPRES"]
    assert main([*command, "--ignore", flag + ",THPRSE"]) == 0
    summary, printed = (
        json.loads((tmp_path / "out" / "summary.json").read_text()),
        capsys.readouterr(),
    )
    assert sorted(summary["ignored"]) == sorted(flag.split(","))
    assert sorted(summary["left_out"].values()) == [["OIL"], ["WECON"]]
    assert "ignored: ODD" in printed.out and "oil and gas run as water" in printed.out
    assert "has no THPRSE to ignore" in printed.err


def test_efficiency_factors_multiply_up_the_tree(tmp_path):
    groups = "GRUPTREE\nG A /\nA B /\n/\nGEFAC\nA 0.5 /\nB 0.8 /\n/\nWEFAC\nI 0.5 /\n/"
    text = small_deck(schedule=f"WCONINJE\nI WATER OPEN RATE 50 /\n/\n{groups}")
    assert steady_rate(tmp_path, text) == pytest.approx(10)
    with pytest.raises(felod.InputError, match="belong to itself"):
        opened(tmp_path, text + "GRUPTREE\nB G /\n/")


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_long_report_steps_give_what_opm_flow_gives_with_short_ones(seed, tmp_path):
    wells = {name: BY_FLOW[f"{seed} {name}"] for name in ("I", "P")}
    assert volume_errors(opened(tmp_path, aquifer_deck(seed)), wells).max() < 0.004


@quiet
def test_a_carter_tracy_aquifer_has_no_steady_flow(tmp_path):
    with pytest.raises(felod.InputError, match="never steady"):
        steady_rate(tmp_path, aquifer_deck(0))


@quiet
@pytest.mark.parametrize("limit", [150, 195])
def test_no_water_crosses_through_a_bore_that_bans_it(limit, tmp_path):
    """Two sealed layers, held at 220 and at 140 bar. At 195 bar the net flow would be backwards."""
    wells = f"""WELSPECS\nI G 1 1 2000 WATER /\nQ G 1 1 2000 WATER /\nP G 3 1 2000 WATER 3* NO /\n/
COMPDAT\nI 2* 1 1 OPEN 1* 5 /\nQ 2* 2 2 OPEN 1* 5 /\nP 2* 1 2 OPEN 1* 5 /\n/
WCONINJE\nI WATER OPEN BHP 2* 220 /\n/
WCONPROD\nQ OPEN BHP 5* 140 /\nP OPEN BHP 5* {limit} /\n/"""
    deck = opened(tmp_path, small_deck((3, 1, 2), wells=wells, grid="MULTZ\n6*0 /"))
    expected = -(220 - limit) * MOBILITY / (2 / 5 + 2 / ALONG_I)
    assert felod.VolumeSolver(deck).solve().wells["P"].rate == pytest.approx(expected)
    close(in_time(deck, [1.0, 2.0], substeps=True).rates["P"][1], expected, 1e-3)


def test_a_well_that_has_drained_its_reservoir_is_not_shut_in(tmp_path):
    later = "WELOPEN\nI SHUT /\n/\nTSTEP\n3*5 /\nWELOPEN\nI /\n/\nTSTEP\n2*5 /"
    rates = in_time(opened(tmp_path, small_deck(schedule=later)), substeps=True).rates["P"]
    close(rates[[2, 4]], [0, -RATE], 1e-3)
