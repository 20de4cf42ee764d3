"""A deck's cells and transmissibilities: against OPM Flow's stored ones, and closed forms."""

import meshio
import numpy as np
import pytest
import resfo
from decks import (
    ALONG_I,
    ALONG_K,
    DARCY,
    array_text,
    in_series,
    opened,
    small_deck,
    steady_rate,
)
from field_decks import (
    KINDS,
    corner_text,
    field_deck,
    layered,
    link_errors,
    links_of,
    thrown_deck,
    well_errors,
)
from support import ROOT, close, quiet

import felod_dolfinx as felod
from felod_dolfinx.io import write_solution
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.solve import volume_solver

BY_FLOW = np.load(ROOT / "tests" / "stored" / "opm_flow_fields.npz")


def corners(depths, flip=1.0):
    """Cells of 100 × 80 on vertical pillars."""
    x, y = np.meshgrid(*(np.arange(n + 1.0) for n in depths.shape[:2]), indexing="ij")
    return "\n".join(corner_text(100 * x, 80 * flip * y, depths))


def column(*ends):
    """One column of cells, given the top and the bottom of each."""
    return corners(
        np.broadcast_to(2000 + np.reshape(ends, (-1, 1, 1, 2)), (1, 1, len(ends) // 2, 2, 2, 2))
    )


def links(folder, text):
    return {(int(a), int(b)): value for a, b, value in links_of(opened(folder, text))}


@quiet
@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_each_link_and_each_step_is_opm_flows(seed, tmp_path):
    deck = opened(tmp_path, field_deck(seed))
    assert link_errors(links_of(deck), BY_FLOW[f"{seed} links"])[1].max() < 1e-6
    wells = {name: BY_FLOW[f"{seed} {name}"] for name in ("I1", "P1", "P2", "P3")}
    assert well_errors(deck, wells).max() < 2e-4
    if seed == 1:
        assert well_errors(deck, wells, solver="multiscale").max() < 1e-3


@quiet
@pytest.mark.parametrize("seed", range(4))
def test_overlaps_are_those_of_quadrature_in_any_orientation(seed, tmp_path):
    """Two columns whose layers wedge out and cross each other."""
    rng, s = np.random.default_rng(seed), (np.arange(4000) + 0.5) / 4000
    thickness = rng.uniform(0, 9, (2, 2, 7)) * (rng.uniform(size=(2, 2, 7)) > 0.2)
    thickness[..., [1, -1]] += 1
    levels = (2000 + rng.uniform(-9, 9, (2, 2, 1)) + thickness.cumsum(axis=2)).round(3)
    depths = np.concatenate([layered(np.stack([each, each])) for each in levels])
    z = levels[:, :1] + s[:, None] * np.diff(levels, axis=1)
    tops, bottoms = (
        np.maximum(z[0, :, :-1, None], z[1, :, None, :-1]),
        np.minimum(z[0, :, 1:, None], z[1, :, None, 1:]),
    )
    expected = DARCY * 100 * 80 * np.maximum(bottoms - tops, 0).mean(axis=0) / 100
    for geometry in (corners(depths), corners(depths, -1.0), corners(4000 - depths)):
        found = links(tmp_path, small_deck((2, 1, 6), geometry=geometry))
        across = [[found.get((a, 6 + b), 0.0) for b in range(6)] for a in range(6)]
        close(across, expected, 1e-5)


@quiet
@pytest.mark.parametrize(
    ("ends", "more", "resistance"),
    [
        ((0, 10.1, 10.1, 10.1, 10.1, 20), "", None),
        ((0, 10.1, 10.1, 10.1, 10.1, 20), "PINCH\n/", 1),
        ((0, 10.1, 10.1, 10.1, 10.1, 20), "PINCHOUT", 1),
        ((0, 10, 10, 10.2, 10.2, 20.2), "ACTNUM\n1 0 1 /\nPINCH\n0.1 /", None),
        ((0, 10, 10, 10.2, 10.2, 20.2), "ACTNUM\n1 0 1 /\nPINCH\n0.3 /", 1),
        ((0, 10, 10, 12, 12, 22), "MINPV\n4000 /", None),
        ((0, 10, 10, 12, 12, 22), "MINPV\n4000 /\nPINCH\n0.1 /", 1),
        ((0, 10, 10, 12, 12, 22), "MINPVV\n0 4000 0 /\nPINCH\n0.1 NOGAP /", None),
        ((0, 10, 10, 12, 12, 22), "MINPV\n4000 /\nPINCH\n0.1 2* ALL /", 1.2),
        ((0, 10, 10, 12, 12, 22), "MINPV\n4000 /\nPINCH\n3* ALL /\nMULTZ\n1 0.5 1 /", 1.8),
        ((0, 10, 10, 12, 12, 22), "MINPV\n4000 /\nPINCH\n/\nMULTZ\n0.5 0.1 1 /", 2),
        ((0, 10, 10, 12, 12, 22), "MINPV\n4000 /\nPINCH\n4* ALL /\nMULTZ\n0.5 0.1 1 /", 10),
        ((0, 10, 11, 11, 13, 23), "PINCH\n2* 3.5 /", 1),
        ((0, 10, 11, 11, 13, 23), "PINCH\n2* 2.5 /", None),
    ],
)
def test_pinch_outs_follow_the_manual(ends, more, resistance, tmp_path):
    found = links(tmp_path, small_deck((1, 1, 3), geometry=column(*ends), grid=more))
    assert found == ({(0, 2): pytest.approx(ALONG_K / resistance)} if resistance else {})


def test_a_gap_seals_with_a_warning_unless_pinch_bridges_it(tmp_path):
    gap = column(0, 10, 15, 25)
    with pytest.warns(felod.FelodWarning, match=r"line \d+: 1 cells have a gap below them"):
        assert links(tmp_path, small_deck((1, 1, 2), geometry=gap)) == {}
    bridged = small_deck((1, 1, 2), geometry=gap, grid="PINCH\n/")
    assert steady_rate(tmp_path, bridged) == pytest.approx(in_series(ALONG_K))


def test_cells_that_reach_into_each_other_are_named(tmp_path):
    with pytest.warns(felod.FelodWarning, match=r"reach into the cell above, such as \[1, 1, 2\]"):
        found = links(tmp_path, small_deck((1, 1, 2), geometry=column(0, 10, 8, 20)))
    assert found == {(0, 1): pytest.approx(ALONG_K)}


FAULT = "FAULTS\nF1 1 1 1 1 1 1 X /\n/\nMULTFLT\n'F*' 0.5 /\n/\n"
REGIONS = "MULTNUM\n1 2 2 /\nFLUXNUM\n1 1 3 /\nNNC\n1 1 1 3 1 1 4 /\n/\nMULTREGT\n"


@pytest.mark.parametrize(
    ("more", "factors", "far"),
    [
        ({"grid": "MULTX\n0.5 1 1 /", "edit": "MULTX\n0.2 0.3 1 /"}, (0.1, 0.3), 0),
        ({"grid": FAULT, "edit": "MULTFLT\nF1 0.2 /\n/"}, (0.1, 1), 0),
        ({"grid": FAULT, "edit": f"TRANX\n{2 * ALONG_I} 1* 0 /\nMULTX-\n1 0.25 1 /"}, (0.5, 1), 0),
        ({"grid": FAULT, "schedule": "MULTFLT\nF1 0.2 /\n/\nMULTX\n0.5 0.7 1 /"}, (0.05, 0.7), 0),
        ({"grid": REGIONS + "1 2 0.5 /\n/"}, (0.5, 1), 2),
        ({"grid": REGIONS + "1 2 0.1 /\n2 1 0.5 XYZ NNC /\n/"}, (1, 1), 2),
        ({"grid": REGIONS + "1 2 0.5 X NONNC /\n-1 3 0.1 2* F /\n/"}, (0.5, 0.1), 0.4),
        ({"grid": REGIONS + "2 2 0.5 /\n/", "edit": "EDITNNC\n3 1 1 1 1 1 3 /\n/"}, (0.5, 0.5), 6),
        (
            {"grid": REGIONS + "/", "edit": "EDITNNCR\n1 1 1 3 1 1 7 /\n1 1 1 2 1 1 9 /\n/"},
            (1, 1),
            7,
        ),
        ({"grid": REGIONS + "/", "runspec": "NONNC"}, (1, 1), 0),
        ({"grid": "OPERNUM\n1 1 2 /\nOPERATER\nPERMX 1 MULTP PERMY 0.005 2 /\n/"}, (0.5, 2 / 3), 0),
        (
            {"grid": "FLUXNUM\n1 1 2 /\nEQUALREG\nMULTX 0.3 1 /\n/\nMINVALUE\nMULTX 0.4 /\n/"},
            (0.4, 0.4),
            0,
        ),
    ],
)
def test_multipliers_and_edits_follow_the_manual(more, factors, far, tmp_path):
    between = 1 / sum(1 / (ALONG_I * factor) for factor in factors) + far
    assert steady_rate(tmp_path, small_deck(**more)) == pytest.approx(in_series(between))


def test_blocks_that_do_not_fit_overlap_or_take_eclipses_formula(tmp_path):
    blocks = "DX\n100 50 /\nDY\n2*80 /\nDZ\n10 20 /\nTOPS\n2000 2006 /"
    with pytest.warns(felod.FelodWarning, match="faces do not match.*OLDTRAN"):
        found = links(tmp_path, small_deck((2, 1, 1), geometry=blocks))
    assert found[0, 1] == pytest.approx(DARCY * 100 * 80 * 4 / 75)
    area, dip = 80 * (50 * 10 + 100 * 20) / 150, 75**2 / (75**2 + 11**2)
    found = links(tmp_path, small_deck((2, 1, 1), geometry=blocks, grid="OLDTRAN"))
    assert found[0, 1] == pytest.approx(DARCY * 100 * area * dip / 75)


@pytest.mark.parametrize("formatted", [False, True])
def test_binary_files_equal_text(formatted, tmp_path):
    depths = layered(2000 + np.indices((4, 2, 3))[2] * 10.0)
    depths[2:] += 4
    text, k = corners(depths), np.arange(1.0, 7).reshape(3, 1, 2)
    coord, zcorn = (np.array(part.split()[1:], "f4") for part in text.split("/")[:2])
    grid = {"GRIDUNIT": np.array(["METRES  "]), "GRIDHEAD": np.int32([1, 3, 1, 2])}
    grid |= {"COORD   ": coord, "ZCORN   ": zcorn, "ENDGRID ": np.int32([0])}
    kind = resfo.Format.FORMATTED if formatted else resfo.Format.UNFORMATTED
    resfo.write(tmp_path / "G.EGRID", grid.items(), kind)
    resfo.write(tmp_path / "k.bin", [("PERMX   ", np.float32(k.T.ravel()))], kind)
    binary = small_deck((3, 1, 2), geometry="GDFILE\nG /", grid="IMPORT\n'k.bin' /")
    plain = small_deck((3, 1, 2), geometry=text, grid=array_text("PERMX", k))
    assert links(tmp_path, binary) == links(tmp_path, plain)
    (tmp_path / "G.EGRID").write_bytes((tmp_path / "G.EGRID").read_bytes()[:200])
    with pytest.raises(felod.InputError, match=r"A.DATA, line \d+, GDFILE: .*G.EGRID is"):
        opened(tmp_path, binary)


@pytest.mark.parametrize("flip", [1.0, -1.0])
def test_files_probes_and_fluxes_have_the_true_geometry(flip, tmp_path):
    depths = layered(2000 + np.indices((5, 2, 3))[2] * 10.0)
    depths[2:] += 10  # the lower layer meets the upper one
    deck = opened(tmp_path, small_deck((4, 1, 2), geometry=corners(depths, flip)))
    solution = felod.VolumeSolver(deck).solve()
    flux, rate = felod.darcy_flux(solution), solution.wells["I"].rate
    write_solution(tmp_path / "u.xdmf", solution, flux=flux)
    file = meshio.read(tmp_path / "u.xdmf")
    x, (i, k) = file.points[file.cells[0].data], (file.cell_data[name][0] for name in "ik")
    close(x.mean(axis=1), np.c_[100 * i - 50, flip * 40 + 0 * i, 1995 + 10 * k + 10 * (i > 2)])
    close(np.linalg.det(x[:, [1, 3, 4]] - x[:, :1]), [100 * 80 * 10] * 8)

    assert (
        solution.probe([(250, 40 * flip, 2012), (250, 40, 2)]).tolist() == [solution.u[2, 0, 0]] * 2
    )
    with pytest.raises(felod.InputError, match="outside"):
        solution.probe([(250, 40 * flip, 2005)])
    leaving, entering, flows = flux.others
    assert (leaving.tolist(), entering.tolist()) == ([[1, 0, 1]], [[2, 0, 0]])
    close([flows[0], flux.flows[0][2].sum()], [rate, 0])
    close(flux.velocity[1:3, 0, :, 0].sum(axis=1) * 80 * 10, [rate, rate])


@pytest.mark.long
@pytest.mark.parametrize("tip", [False, True])
def test_patches_follow_the_links_across_a_throw(tip, tmp_path, monkeypatch):
    deck = opened(tmp_path, thrown_deck((30, 30, 40), 20, tip=tip).replace("Z 0.1", "Z 0.003"))
    exact = felod.VolumeSolver(deck).solve()
    assert (
        felod.relative_errors(felod.VolumeSolver(deck, solver="multiscale").solve(), exact).energy
        < 1e-3
    )
    # With the wells' responses left as the basis gives them, patches by position are 8 to 12% off.
    monkeypatch.setattr(
        volume_solver, "Settings", lambda **k: Settings(**k | {"well_responses": False})
    )
    plain = felod.VolumeSolver(deck, layers=2).solve()
    assert 1e-4 < felod.relative_errors(plain, exact).energy < 0.02
