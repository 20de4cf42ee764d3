"""Every keyword of a deck is honoured, harmless, or refused. test_deck_omissions has the rest."""

import re

import numpy as np
import pytest
from decks import ALONG_I, in_series, in_time, opened, random_deck, small_deck, steady_rate
from field_decks import field_deck
from support import quiet

import felod_dolfinx as felod
from felod_dolfinx.io.deck import keywords

RATE = pytest.approx(in_series(ALONG_I, ALONG_I))


@pytest.mark.parametrize(
    "more",
    [
        {"props": "RPTPROPS\nDENSITY\n/", "solution": "RPTSOL\nPRESSURE\nSWAT\nRESTART=2 /"},
        {"schedule": "RPTSCHED\nWELSPECS\nSUMMARY\n/\nWRFTPLT\nP YES /\n/\nTUNING\n/\n/\n2* 50 /"},
        {"runspec": "EQLOPTS\nTHPRES\n/\nSAVE\n/\nNOSIM", "schedule": "SAVE\nTSTEP\n1 /"},
        {"summary": "FPR\nWBHP\n/\nBPR\n1 1 1 /\n/\nGWPR\nFIELD\n/\nDATE"},
        {"grid": "COORDSYS\n1 1 /\nPINCH\n/\nMAPAXES\n0 1 0 0 1 0 /", "regions": "FIPZON\n3*1 /"},
        {"schedule": "COMPDAT\nP * * 1 1 1*'OPEN' * 5 /\n/\nWELOPEN\n'X*' SHUT /\n/"},
    ],
)
def test_what_is_harmless_changes_nothing_and_gives_no_warning(more, tmp_path):
    assert steady_rate(tmp_path, small_deck(**more)) == RATE


def test_a_quoted_pattern_is_no_repeat(tmp_path):
    text = small_deck().replace("\nP G", "\n'15-P' G").replace("\nP ", "\n'15*' ")
    assert steady_rate(tmp_path, text) == RATE


def test_all_causes_come_in_one_message(tmp_path):
    more = {
        "runspec": "DUALPORO",
        "grid": "MULTX\n-1 1 1 /",
        "edit": "PERMX\n3*1 /",
        "schedule": "COMPDATL\n/\nWELOPEN\nQ SHUT /\n/\nDATES\n31 FEB 2020 /\n/",
    }
    text = small_deck(**more)
    with pytest.raises(felod.InputError, match="for 6 reasons") as caught:
        opened(tmp_path, text)
    for cause, line in [
        ("DUALPORO is not", "DUALPORO"),
        ("MULTX must be", "MULTX"),
        ("PERMX in EDIT", "PERMX"),
        ("COMPDATL is not", "COMPDATL"),
        ("'Q' has not", "Q SHUT /"),
        ("not a date", "31 FEB 2020 /"),
    ]:
        number = text.split("\n").index(line) + 1
        assert re.search(rf"A.DATA, line {number}\b.*{cause}", str(caught.value)), cause


@quiet
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("OPEN BHP", "OPEN FAST", "item 3"),
        ("P1 OPEN", "P9 OPEN", "'P9' has not been defined"),
        ("I1 G 1 1", "I1 G 1 99", "item 4 must be"),
        ("F2 0.4", "F3 0.4", "'F3' has not been defined"),
        ("PVTW", "PVTX", "no PVTW"),
        ("PERMY", "PERMX", "PERMY must be set"),
        ("PROPS", "GRIDUNIT\nFEET /\nPROPS", "units differ"),
        ("/\nWCONINJE", "WCONINJE", "COMPDAT has no closing '/' before WCONINJE"),
        ("TSTEP", "ACTIONX\nA /\n/\nTSTEP", "ACTIONX has no ENDACTIO"),
        ("END", "DATES\n1 JAN 2020 /\n/", "runs backwards"),
        ("SOLUTION", "REGIONS\nEQUALS\nEQLNUM 2 /\n/\nSOLUTION\nEQUIL\n0 1 /", "region 2"),
    ],
)
def test_refusals(old, new, cause, tmp_path):
    with pytest.raises(felod.InputError, match=cause):
        opened(tmp_path, random_deck(4, "corners").replace(old, new, 1))


def test_a_bad_number_in_a_long_array_has_its_line(tmp_path):
    lines = random_deck(4, "corners").split("\n")
    lines[at := lines.index("ZCORN") + 40] += " 1O00"
    with pytest.raises(felod.InputError, match=rf"A.DATA, line {at + 1}, ZCORN: entry 7, '1O00'"):
        opened(tmp_path, "\n".join(lines))


def damaged(lines, at, rng):
    words, junk = lines[at].split(), ["", "0", "-1", "1e400", "1e99", "X", "3*", "/", "2.5", "'"]
    words[rng.integers(len(words))] = rng.choice(junk)
    return "\n".join(
        [*lines[:at], " ".join(words), *lines[at + 1 :]][: None if rng.random() < 0.9 else at]
    )


@quiet
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.long) for s in range(2, 10))]
)
def test_damaged_decks_give_a_result_or_our_error(seed, tmp_path):
    rng, refused = np.random.default_rng(seed), 0
    lines = (field_deck if seed else random_deck)(seed).split("\n")
    telling = [i for i, line in enumerate(lines) if re.search("[A-Z/]", line)]
    for at in rng.choice(telling, 60):
        try:
            deck = opened(tmp_path, damaged(lines, at, rng), ignore="all")
        except felod.InputError as error:
            assert "A.DATA" in str(error)
            refused += 1
            continue
        assert np.isfinite(deck.network.links).all()
        if seed > 1 and deck.initial is not None and len(deck.times):
            assert np.isfinite(list(in_time(deck).rates.values())).all()
    assert refused > 20


def test_the_table_has_the_shapes_that_opm_reads(tmp_path):
    """A keyword with its empty records must leave OPM's parser at the next keyword."""
    parser = pytest.importorskip("opm.io.parser").Parser()
    names = [name for name in dir(pytest.importorskip("opm.io").Builtin()) if name.isupper()]
    checked = 0
    for name in names:
        entry = keywords.look_up(name)
        if entry and entry.shape > 0 and name not in ("INCLUDE", "IMPORT", "PYACTION"):
            text = f"TABDIMS\n/\nENDSCALE\n/\nMECH\n{name}\n" + "/\n" * entry.shape + "OIL\n"
            assert [each.name for each in parser.parse_string(text)][3:] == [name, "OIL"]
            checked += 1
    assert checked > 100
