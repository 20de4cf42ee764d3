"""The README's table, from the rows of one run. Each line takes the fastest of its rivals."""

from collections.abc import Iterator
from typing import Any

from launching import Rows, at_error

PARTS = ["million", "forms", "newton", "modes", "sweep", "waves", "transient"]
PARTS += ["preconditioner", "many_loads", "topology", "voxels"]
_LOADS = 100
_NAMES = {
    "a reused factor": "DOLFINx's Newton method with a reused factor",
    "LU": "DOLFINx's Newton method with LU",
    "Cholesky": "DOLFINx's Newton method with Cholesky",
}


def _line(job: str, ours: float, rivals: dict[str, float], error: str) -> dict[str, Any]:
    best = min(rivals, key=rivals.__getitem__)
    return {
        "job": job,
        "fastest rival": _NAMES.get(best.split(", to ")[0], best),
        "rival, s": rivals[best],
        "ours, s": ours,
        "gain": rivals[best] / ours,
        "our largest error": error,
    }


def _percent(error: float) -> str:
    return f"{100 * error:.2g}%"


def _of(body: str, rows: Rows) -> dict[str, dict[str, Any]]:
    return {row["what"]: row for row in rows if row["problem"] == body}


def _vibrations(results: dict[str, Rows]) -> Iterator[dict[str, Any]]:
    for part in ("modes", "sweep", "waves"):
        for row in results[part]:
            rivals = {"Lanczos's method with CHOLMOD": row["this"]}
            yield _line(f"{part}: {row['what']}", row["÷ that"], rivals, _percent(row["error"]))


def _images(results: dict[str, Rows]) -> Iterator[dict[str, Any]]:
    for row in results["voxels"]:
        yield _line(f"voxels: {row['what']}", row["÷ that"], {"GAMG": row["this"]}, "1e-8")


def _newton(results: dict[str, Rows]) -> Iterator[dict[str, Any]]:
    for body in ("plate", "block"):
        rows = _of(body, results["newton"])
        ours = rows["Ω₁ given"]
        rivals = {k: row["this"] for k, row in rows.items() if "this" in row and "Ω₁" not in k}
        error = f"a residual of {ours['residual']:.0e} of a step's load"
        yield _line(f"40 load steps with local softening, {body}", ours["this"], rivals, error)


def _one_solve(results: dict[str, Rows]) -> Iterator[dict[str, Any]]:
    for body in ("plate", "rock"):
        rows, rivals = _of(body, results["forms"]), {}
        for name in ("MUMPS", "CHOLMOD", "GAMG", "BoomerAMG"):
            ours, rivals[name] = (rows[f"first solve ÷ {name}"][key] for key in ("this", "÷ that"))
        error = f"{_percent(rows['largest energy error']['ratio'])} in energy"
        yield _line(f"One solve, {body}", ours, rivals, error)


def _aquifer(results: dict[str, Rows]) -> Iterator[dict[str, Any]]:
    rows = {row["what"]: row for row in results["transient"]}
    what, race = next(iter(rows.items()))
    yield _line(
        "1000 times of output with two wells, aquifer",
        race["÷ that"],
        {what.removesuffix(" ÷ ours"): race["this"]},
        f"{_percent(rows['pressures in time']['this'])} at any well and time",
    )
    ours = next(row for row in results["million"] if row.get("layers", 0) is None)
    solvers = [row for row in results["million"] if "setup" in row]
    rivals = {s["what"]: s["setup"] + at_error(s, ours["wells"]) for s in solvers}
    error = f"{_percent(ours['wells'])} in energy"
    yield _line("One solve, aquifer", ours["offline"] + ours["first"], rivals, error)


def _cycle(results: dict[str, Rows]) -> Iterator[dict[str, Any]]:
    for row in results["preconditioner"]:
        job, _, rival = row["what"].removesuffix(" ÷ ours").partition(": ")
        if rival:
            yield _line(f"{job}, {row['body']}", row["÷ that"], {rival: row["this"]}, "1e-8")
    row = results["topology"][0]
    yield _line("60 designs", row["÷ that"], {"GAMG": row["this"]}, "1e-6")
    for row in results["many_loads"]:
        error = f"{_percent(row['error'])} in energy"
        yield _line(
            f"{_LOADS} loads, {row['what']}", row["÷ that"], {"CHOLMOD": row["this"]}, error
        )


def headlines(results: dict[str, Rows]) -> Rows:
    """Return the lines, given the rows of each of `PARTS`."""
    return [
        *_vibrations(results),
        *_images(results),
        *_newton(results),
        *_cycle(results),
        *_aquifer(results),
        *_one_solve(results),
    ]
