"""Scenario tables and well tables."""

import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import box

import felod_dolfinx as felod
from felod_dolfinx.io import read_scenarios, write_wells

WELLS = [
    felod.Well("Süd", (0.3, 0.3), 1e-3, rate=1.0),
    felod.Well("P1", (0.7, 0.7), 1e-3, pressure=0.0),
]
TEXT = "scenario,Süd,P1,P1.rate\nlow,1.5,-2,\nhigh,1.0D+03,,-0.25\n"
EXPECTED = {
    "low": {"rates": {"Süd": 1.5}, "pressures": {"P1": -2.0}},
    "high": {"rates": {"Süd": 1000.0, "P1": -0.25}, "pressures": {}},
}


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "Plan, spring\n\nScenario;süd;p1;P1.RATE\n;;;\nlow;1,5;-2\nhigh;1000;;-0,25\n".encode(
            "utf-8-sig"
        ),
    ],
)
def test_scenarios(tmp_path, content):
    (tmp_path / "plan.csv").write_bytes(content)
    assert read_scenarios(tmp_path / "plan.csv", WELLS) == EXPECTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.encode("cp1252"), "not UTF-8"),
        (TEXT.replace("P1.rate", "P1.rte").encode(), "Did you mean 'P1.rate'"),
        (TEXT.replace("1.5", "1,5,3").encode(), "more cells than headings"),
        (TEXT.replace("1.5", "much").encode(), "'much' in scenario 'low'"),
        (TEXT.replace("high", "low").encode(), "two scenarios"),
    ],
)
def test_bad_scenarios(tmp_path, content, cause):
    (tmp_path / "plan.csv").write_bytes(content)
    with pytest.raises(felod.InputError, match=cause):
        read_scenarios(tmp_path / "plan.csv", WELLS)


@settings(max_examples=400)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 60), st.integers(0, 6), st.text(",;\"\n\t#.1e'P", max_size=3)),
        max_size=4,
    )
)
def test_any_damage_ends_in_scenarios_or_in_our_error(tmp_path_factory, edits):
    text, path = TEXT, tmp_path_factory.getbasetemp() / "plan.csv"
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    path.write_text(text)
    try:
        assert read_scenarios(path, WELLS)
    except felod.InputError as error:
        assert "plan.csv" in str(error)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    risky, safe = ["=1+1", "007", "1-2", "1E5", "MAR1", "@A", "-x", "TRUE"], ["P1", "a,b", "Süd"]
    wells = [
        felod.Well(name, (0.05 + 0.08 * i, 0.5), 1e-3, rate=-1.0)
        for i, name in enumerate(risky + safe)
    ]
    mesh = felod.TwoScaleMesh(box([2, 2]), 4, felod.around(wells))
    solution = felod.FELOD(felod.DiffusionProblem(mesh, 1.0, wells=wells)).solve()
    write_wells(tmp_path / "wells.csv", solution)
    rows = list(csv.DictReader((tmp_path / "wells.csv").read_text("utf-8-sig").splitlines()))
    assert [row["name"] for row in rows] == [f"'{name}" for name in risky] + safe
    assert [float(row["pressure"]) for row in rows] == [
        well.pressure for well in solution.wells.values()
    ]
