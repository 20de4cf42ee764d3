"""Compare our results with OPM Flow's, on seeded decks and on your own.

    ./run python benchmarks/opm_flow.py [--count N] [--store] [DECK ...]

It needs the command `flow`, as from Debian's libopm-simulators-bin. Of your own decks, which must
have the keyword INIT, it compares the transmissibilities.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path

import flow_runs
import numpy as np

import felod_dolfinx as felod
from felod_dolfinx.io import read_deck

TESTS = Path(__file__).parents[1] / "tests"
sys.path.append(str(TESTS))
import aquifer_decks  # noqa: E402
from decks import random_deck  # noqa: E402
from field_decks import KINDS, field_deck, link_errors, links_of, well_errors  # noqa: E402

#: With the same steps; and with our own, against so many of Flow's in each report step.
_TOLERANCE, _OF_OWN_STEPS, _PARTS = 1e-3, 1e-2, 150


def steady(seed: int, folder: Path) -> tuple[list[float], dict[str, list[float]]]:
    """Return the errors of the steady rates and pressures, and Flow's results."""
    (path := folder / "STEADY.DATA").write_text(random_deck(seed))
    wells = flow_runs.wells(flow_runs.run(path, folder))
    exact = {name: rows[:, -1].tolist() for name, rows in sorted(wells.items())}
    deck = read_deck(path)
    ours = felod.VolumeSolver(deck).solve().wells
    found = np.array([[ours[n].rate, ours[n].pressure + deck.heads[n]] for n in exact])
    rows = np.array(list(exact.values()))
    return (np.abs(found - rows).max(axis=0) / np.abs(rows).max(axis=0)).tolist(), exact


def field(seed: int, folder: Path) -> tuple[list[float], dict[str, np.ndarray]]:
    """Return the errors of the links and of the rates and pressures in time, and Flow's results."""
    (path := folder / "FIELD.DATA").write_text(field_deck(seed))
    results, deck = flow_runs.run(path, folder), read_deck(path)
    links, wells = flow_runs.links(results), flow_runs.wells(results)
    errors = [link_errors(links_of(deck), links)[1].max(), *well_errors(deck, wells)]
    return errors, {
        f"{seed} {name}": np.float32(v) for name, v in {"links": links, **wells}.items()
    }


def own_steps(seed: int, folder: Path) -> tuple[list[float], dict[str, np.ndarray]]:
    """Return the errors of a default run's volumes and pressures, and Flow's results."""
    (path := folder / "SHORT.DATA").write_text(aquifer_decks.aquifer_deck(seed, _PARTS))
    wells = flow_runs.wells(flow_runs.run(path, folder), "T")
    wells = {name: rows[:, _PARTS - 1 :: _PARTS] for name, rows in wells.items()}
    for rows in wells.values():
        rows[0] = np.diff(rows[0], prepend=0.0)
    path.write_text(aquifer_decks.aquifer_deck(seed))
    errors = aquifer_decks.volume_errors(read_deck(path), wells).tolist()
    return errors, {f"{seed} {name}": np.float32(rows) for name, rows in wells.items()}


def own(path: Path, folder: Path) -> str:
    """Return a row that compares the links of a deck."""
    links = flow_runs.links(flow_runs.run(path, folder, "--enable-dry-run=true"))
    errors = link_errors(links_of(read_deck(path)), links)[1]
    return f"| {path.name} | {len(errors)} | {errors.max():.1e} | {(errors > 1e-5).sum()} |"


def main() -> int:
    """Print the differences; return 1 if one of a seeded deck is above the tolerance."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("decks", nargs="*", type=Path, help="compare these, and no seeded ones")
    parser.add_argument("--count", type=int, default=20, help="the number of decks of each family")
    parser.add_argument("--store", action="store_true", help="keep the first results for the tests")
    options = parser.parse_args()
    warnings.simplefilter("ignore", felod.FelodWarning)
    with tempfile.TemporaryDirectory() as name:
        folder, seeds = Path(name), range(options.count)
        if options.decks:
            print("| deck | links | largest difference | links above 1e-5 |\n|---|---|---|---|")
            for path in options.decks:
                print(own(path, folder), flush=True)
            return 0
        families = steady, field, own_steps
        plain, fields, long = ([each(seed, folder) for seed in seeds] for each in families)
    print("| seed | steady rates | pressures | kind | links | rates in time | pressures |")
    print("|---|---|---|---|---|---|---|")
    for seed, (one, _), (other, _) in zip(seeds, plain, fields, strict=True):
        cells = [f"{error:.1e}" for error in one + other]
        print("|", " | ".join([str(seed), *cells[:2], KINDS[seed % len(KINDS)], *cells[2:]]), "|")
    print("\n| seed | kind | volumes, with our own steps | pressures |\n|---|---|---|---|")
    for seed, (errors, _) in zip(seeds, long, strict=True):
        kind = aquifer_decks.KINDS[seed % len(aquifer_decks.KINDS)]
        print(f"| {seed} | {kind} | {errors[0]:.1e} | {errors[1]:.1e} |")
    if options.store:
        arrays = {key: rows for _, each in long[:10] for key, rows in each.items()}
        np.savez_compressed(TESTS / "stored" / "opm_flow_aquifers.npz", **arrays)
        rows = ",\n".join(json.dumps(results) for _, results in plain[:6])
        (TESTS / "stored" / "opm_flow.json").write_text(f"[\n{rows}\n]\n")
        arrays = {key: rows for _, each in fields[: len(KINDS)] for key, rows in each.items()}
        np.savez_compressed(TESTS / "stored" / "opm_flow_fields.npz", **arrays)
    same, chosen = (max(max(errors) for errors, _ in each) for each in (plain + fields, long))
    return int(same > _TOLERANCE or chosen > _OF_OWN_STEPS)


if __name__ == "__main__":
    sys.exit(main())
