"""Time: the `time` table of a case file, and the seconds that a run takes."""

import contextlib
import time
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from felod_dolfinx.command.case import Case
from felod_dolfinx.command.schema import Table, required
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_number, require_whole

MAX_STEPS = 10_000_000


def step_ends(table: Table) -> Array:
    """Return the times of output. An interval is `growth` times the last, up to `largest_step`."""
    step = require_number("time.step", required(table, "time", "step"), positive=True)
    steps = require_whole("time.steps", required(table, "time", "steps"), 1, MAX_STEPS)
    growth = require_number("time.growth", table.get("growth", 1.0))
    largest = require_number("time.largest_step", table.get("largest_step", 1e290))
    if growth < 1 or largest < step:
        raise InputError(
            "time.growth must be at least 1, and time.largest_step at least time.step."
        )
    if growth == 1:
        return step * np.arange(1, steps + 1)
    with np.errstate(over="ignore"):
        lengths = step * growth ** np.arange(steps, dtype=float)
    if lengths[-1] > 1e100 * step and "largest_step" not in table:
        raise InputError(
            "time.growth makes the steps overflow. Lower it, or set time.largest_step."
        )
    return np.cumsum(np.minimum(lengths, largest))


def _cut_evenly(table: Table, reports: Array) -> Array:
    """Return the ends of a deck's report steps, each cut into equal ones up to `largest_step`."""
    if other := {"growth", "start"} & set(table):
        raise InputError(f"time.{min(other)} needs time.step and time.steps.")
    largest = require_number("time.largest_step", table.get("largest_step", 1e290), positive=True)
    marks = np.append(0.0, reports)
    counts = np.ceil(np.diff(marks) / largest * (1 - 1e-9))
    if counts.sum() > MAX_STEPS:
        raise InputError(f"time.largest_step gives over {MAX_STEPS} steps. Raise it.")
    spans = zip(marks, marks[1:], counts.astype(int), strict=False)
    return np.concatenate([np.linspace(start, end, count + 1)[1:] for start, end, count in spans])


def transient_arguments(case: Case, reports: Array) -> Table:
    """Return all that the case says of its time steps, but for the data that varies.

    With no steps of its own, it takes the `reports` of a deck.
    """
    table, initial = case["time"], case["time"].get("initial", 0.0)
    start = require_number("time.start", table.get("start", 0.0))
    by_deck = len(reports) and not {"step", "steps"} & set(table)
    return {
        "times": _cut_evenly(table, reports) if by_deck else start + step_ends(table),
        "start": start,
        "initial": initial if initial == "steady" else case.data(initial, "time.initial"),
        "schedule": table.get("schedule", ()),
        "substeps": table.get("substeps", True),
        "fine_steps": table.get("fine_steps", True),
    }


class Stopwatch:
    """Called with a stage's name, it adds a block's time on the slowest rank to `seconds`."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.seconds = dict[str, float]()

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        """Time a block. Collective."""
        start = time.perf_counter()
        yield
        self._comm.barrier()
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start
