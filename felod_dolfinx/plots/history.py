"""The picture of the wells and the probes against time."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.axes
import matplotlib.figure
import matplotlib.lines
import numpy as np
import numpy.typing as npt

from felod_dolfinx.io.columns import read_measured
from felod_dolfinx.plots.labels import Labels, Units, plain
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike, write_on_root
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.parallel import on_all_ranks
from felod_dolfinx.stepping.evolution import History

#: By a place's name: its computed values, and the measured ones or None.
Curves = dict[str, tuple[Array, Array | None]]
_DOTS: dict[str, Any] = {"marker": "o", "markersize": 4, "fillstyle": "none", "linestyle": ""}
_STYLES = ("-", "--", ":", "-.")


def _heads(
    found: Mapping[str, tuple[float, Array]], measured: dict[str, Array], suffix: str, falls: bool
) -> Curves:
    """Return drawdowns or heads from each place's initial and later heads. Uses up `measured`."""
    curves: Curves = {}
    for name, (initial, heads) in found.items():
        seen = measured.pop(name + suffix, None)
        if (drawdown := measured.pop(f"{name}.drawdown", None)) is not None:
            seen = initial - drawdown
        curves[name] = heads, seen
        if falls:
            curves[name] = initial - heads, None if seen is None else initial - seen
    return curves


def _panels(history: History, measured: dict[str, Array]) -> list[tuple[str, str, str, Curves]]:
    """Return each panel's title, its quantity, the kind of its unit, and its curves."""
    # Drawdown suits a pumping test, in which no well injects.
    rates = np.array([*history.rates.values()])
    falls = bool((rates < 0).any() and not (rates > 0).any())
    quantity = "drawdown" if falls else history.final.view.title
    wells = {n: (history.initial_pressures[n], p) for n, p in history.pressures.items()}
    probes = {
        " ".join([f"probe {at[0] + 1}", *(f"[{i}]" for i in at[1:])]): (
            float(initial),
            history.probes[:, *at],
        )
        for at, initial in np.ndenumerate(history.initial_probes)
    }
    flows = {name: (q, measured.pop(f"{name}.rate", None)) for name, q in history.rates.items()}
    if all(seen is None and np.ptp(q) == 0 for q, seen in flows.values()):
        flows = {}  # level lines would tell nothing
    panels = [
        ("in the wells", quantity, "head", _heads(wells, measured, ".pressure", falls)),
        ("at the probes", quantity, "head", _heads(probes, measured, "", falls)),
        ("the wells' rates; injection is positive", "rate", "rate", flows),
    ]
    for name in measured:
        require_choice("A measured column", name, [*probes, *(f"{w}.pressure" for w in wells)])
    return [panel for panel in panels if panel[3]]


def _draw(
    axes: matplotlib.axes.Axes, curves: Curves, ends: Array, seen_at: Array, *, steps: bool
) -> None:
    """Draw lines against the steps' ends, and the measurements as circles."""
    for number, (name, (values, seen)) in enumerate(curves.items()):
        style: dict[str, Any] = {"color": f"C{number % 10}", "linestyle": _STYLES[number // 10 % 4]}
        style |= {"drawstyle": "steps-pre"} if steps else {}
        axes.plot(ends, values, **style, marker="." if len(ends) < 8 else "", label=plain(name))
        if seen is not None:
            axes.plot(seen_at, seen, color=style["color"], **_DOTS)
    handles = axes.get_lines()
    handles = [line for line in handles if line.get_linestyle() != "None"]
    if any(seen is not None for _, seen in curves.values()):
        handles.append(matplotlib.lines.Line2D([], [], color="black", label="measured", **_DOTS))
    axes.legend(
        handles, [str(h.get_label()) for h in handles], fontsize=8, ncols=1 + len(handles) // 9
    )
    axes.ticklabel_format(axis="y", useOffset=False)
    if axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=5)  # long numbers would overlap
    axes.grid(which="both", alpha=0.25)


def plot_history(
    path: PathLike,
    history: History,
    *,
    measured: PathLike | Mapping[str, npt.ArrayLike] | None = None,
    units: Units = None,
    log: bool | None = None,
) -> None:
    """Draw the wells and the probes against time: as drawdown if wells pump and none injects.

    Args:
        path: The picture's file.
        history: What `solve_transient` has returned.
        measured: A CSV file, or its columns in a dict: "time", and any of "probe 1",
            "NAME.pressure", "NAME.rate", "NAME.drawdown" and "probe 1.drawdown".
        units: As for `plot_solution`.
        log: Whether the time axis is logarithmic. Default: if the steps grow.
    """
    if not isinstance(history, History):
        raise InputError(f"The result of solve_transient is needed, not {type(history).__name__}.")
    comm, label = history.final.model.comm, Labels(history.final.view, units)
    with on_all_ranks(comm):
        if isinstance(measured, str | os.PathLike):
            measured = read_measured(Path(measured), history.rates, len(history.initial_probes))
        columns = {name: np.asarray(each, dtype=float) for name, each in (measured or {}).items()}
        seen_at = columns.pop("time", np.empty(0))
        if any(each.shape != seen_at.shape for each in columns.values()):
            raise InputError("measured needs a column 'time', and others that are as long.")
        if not (panels := _panels(history, columns)):
            raise InputError("There is nothing to draw against time. Add wells, or probes.")
    steps = np.diff(history.times, prepend=history.start)
    # A deck's report steps often begin with a short one, and do not grow after that.
    first = steps[0 if history.final.model.timeline is None else len(steps) // 4]
    log = bool(steps[-1] > 5 * first and steps.sum() > 30 * first) if log is None else log
    origin = history.start if log else 0.0
    time = label("time since the start" if origin else "time", "time")

    def save(file: Path) -> None:
        figure = matplotlib.figure.Figure((4.6 * len(panels), 3.9), layout="constrained")
        for number, (title, quantity, kind, curves) in enumerate(panels, start=1):
            axes = figure.add_subplot(1, len(panels), number, xscale="log" if log else "linear")
            _draw(axes, curves, history.times - origin, seen_at - origin, steps=kind == "rate")
            axes.set(title=title, xlabel=time, ylabel=label(quantity, kind))
            if kind == "rate" or quantity == "drawdown":
                axes.axhline(0.0, color="black", linewidth=0.6)
            axes.yaxis.set_inverted(quantity == "drawdown")
        figure.savefig(file, dpi=110, format=file.suffix[1:] or "png")

    write_on_root(comm, path, save)
