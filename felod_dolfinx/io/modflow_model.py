"""The conductivity, thickness and active cells of a MODFLOW 6 or 2005 model, through flopy."""

import contextlib
import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from felod_dolfinx.io.extras import load_extra
from felod_dolfinx.io.ignoring import Ignoring
from felod_dolfinx.io.request import Query
from felod_dolfinx.io.text import read_text
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_choice, require_whole, warn

_VARIABLES = ("transmissivity", "conductivity", "thickness")
_APPLIED = {"DIS", "BAS", "NPF", "LPF", "UPW", "BCF", "MULT", "ZONE", "PVAL"}
_NO_PHYSICS = {"LIST", "GLOBAL", "DATA", "DATA(BINARY)", "OC", "OBS", "HOB", "LMT", "GAGE", "HYD"}
_NO_PHYSICS |= {"PCG", "PCGN", "SIP", "SOR", "DE4", "GMG", "NWT", "SMS"}
#: What changes the flow between cells, with what runs in its place.
_NOT_MODELLED = {
    "HFB": "flow barriers. Without them, water crosses their faces freely",
    "AVERAGING": "another mean between cells. Without it, the mean is harmonic",
    "XT3D": "a wider stencil. Without it, the fluxes have two points",
    "GNC": "ghost nodes. Without them, the fluxes have two points",
    "THICKSTRT": "thicknesses from the starting heads. Without them, they are the cells' own",
    "TVK": "a conductivity that changes in time. Without it, the first one stays",
} | dict.fromkeys(("BUY", "VSC", "SWI2"), "water that varies. Without it, the water is uniform")
_NOT_MODELLED |= dict.fromkeys(
    ("CSUB", "SUB", "SWT"), "compaction. Without it, the rock is elastic"
)
#: Between neighbours whose values are within this factor, all means agree to 0.5%.
_ALIKE = 1.15


@dataclass(frozen=True)
class _Model:
    """Arrays indexed [layer, row, column].

    Attributes:
        grid: flopy's grid.
        conductivity: Along the rows, the columns and the vertical, in a last axis.
        solid: Whether the layers follow one another with no confining bed or missing cell.
        tops: The top of each cell whose thickness is the saturated one, and -∞ for the others.
        packages: Those that the model has besides.
        options: The names, in `_NOT_MODELLED`, of those that it sets.
    """

    grid: Any
    conductivity: Array
    thickness: Array
    active: Array
    solid: bool
    tops: Array
    packages: list[str]
    options: list[str]


def _entries(text: str) -> list[list[str]]:
    """Return the words of each line of a name file."""
    lines = (re.sub(r"#.*", "", line).replace("'", "").split() for line in text.split("\n"))
    return [[words[0].upper(), *words[1:]] for words in lines if len(words) > 1]


def looks_like_name_file(text: str) -> bool:
    """Tell whether a text lists a MODFLOW model's packages, or a simulation's models."""
    return bool(re.search(r"(?im)^\s*(BEGIN\s+(packages|models)|BAS6?\s+\d+\s+\S+)", text[:20_000]))


def _left(kinds: list[str]) -> list[str]:
    return sorted({kind.removesuffix("6") for kind in kinds} - _APPLIED - _NO_PHYSICS)


def _model_6(flopy: ModuleType, entries: list[list[str]], request: Query) -> _Model:
    path, folder = request.path, request.path.parent
    listed = entries if path.name.lower() == "mfsim.nam" else None
    listed = listed or _entries(read_text(folder / "mfsim.nam"))
    models = [words for words in listed if words[0] == "GWF6" and len(words) > 2]
    models = [words for words in models if words[1] == path.name] or models
    if len(models) != 1:
        names = ", ".join(words[1] for words in models) or "there is none"
        raise request.error(f"has {len(models)} flow models. Give the name file of one ({names}).")
    kinds = [
        words[0] for words in _entries(read_text(folder / models[0][1])) if words[0][-1] == "6"
    ]
    if other := {"DISV6", "DISU6"} & set(kinds):
        raise request.error(f"has an unstructured grid ({min(other)[:4]}), which is not supported.")
    simulation = flopy.mf6.MFSimulation.load(
        sim_ws=folder, verbosity_level=0, load_only=["dis", "npf"]
    )
    model = simulation.get_model(models[0][2])
    dis, npf, shape = model.dis, model.npf, model.modelgrid.shape

    def array(data: Any, default: Any) -> Array:
        return np.broadcast_to(data.array if data.has_data() else default, shape)

    if any(array(angle, 0).any() for angle in (npf.angle1, npf.angle2, npf.angle3)):
        raise request.error("turns the axes of its conductivity (ANGLE1), which is not supported.")
    k = array(npf.k, np.nan)
    k22, k33 = (
        array(data, k) * (k if ratio.get_data() and data.has_data() else 1)
        for data, ratio in ((npf.k22, npf.k22overk), (npf.k33, npf.k33overk))
    )
    domain, kinds_of_cells = array(dis.idomain, 1), array(npf.icelltype, 0)
    surfaces = np.vstack([dis.top.array[None], dis.botm.array])
    options = {
        "AVERAGING": npf.alternative_cell_averaging.has_data(),
        "XT3D": npf.xt3doptions.has_data(),
        "THICKSTRT": npf.thickstrt.get_data() and (kinds_of_cells < 0).any(),
        "TVK": npf._tvk_filerecord.has_data(),
    }
    return _Model(
        model.modelgrid,
        np.stack([k, k22, k33], axis=-1),
        -np.diff(surfaces, axis=0),
        domain > 0,
        not (domain < 0).any(),
        np.where(kinds_of_cells, surfaces[:-1], -np.inf),
        _left(kinds),
        [name for name, is_set in options.items() if is_set],
    )


def _model_2005(flopy: ModuleType, entries: list[list[str]], request: Query) -> _Model:
    kinds = [words[0] for words in entries]
    flow = [kind for kind in ("LPF", "UPW", "BCF6") if kind in kinds]
    if "DIS" not in kinds or not flow:
        raise request.error("needs the packages DIS, and LPF, UPW or BCF6. Others are not read.")
    model = flopy.modflow.Modflow.load(
        request.path.name,
        model_ws=request.path.parent,
        version="mfnwt" if "UPW" in flow else "mf2005",
        load_only=["DIS", "BAS6", flow[0]],
        check=False,
        forgive=False,
    )
    package, beds = model.get_package(flow[0]), model.dis.laycbd.array != 0
    layers = np.arange(len(beds)) + np.cumsum(beds) - beds  # a confining bed has a bottom too
    surfaces = np.vstack([model.dis.top.array[None], model.dis.botm.array]).astype(float)
    thickness, codes = -np.diff(surfaces, axis=0)[layers], model.bas6.ibound.array

    def by_layer(data: Any) -> Array:
        return np.asarray(data.array)[:, None, None]

    with np.errstate(all="ignore"):
        if flow[0] == "BCF6":
            convertible = package.laycon.array != 0
            k = np.where(
                by_layer(package.laycon) % 2, package.hy.array, package.tran.array / thickness
            )
            across, vertical = k * by_layer(package.trpy), np.full(k.shape, np.nan)
        else:
            convertible, k, given = package.laytyp.array != 0, package.hk.array, package.vka.array
            ratio = by_layer(package.chani)
            across = k * np.where(ratio > 0, ratio, package.hani.array)
            vertical = np.where(by_layer(package.layvka) == 0, given, k / given)
    return _Model(
        model.modelgrid,
        np.stack([k, across, vertical], axis=-1),
        thickness,
        codes != 0,
        not beds.any() and flow[0] != "BCF6",
        np.where(convertible[:, None, None], surfaces[layers], -np.inf),
        _left(kinds) + ["the constant heads of IBOUND"] * bool((codes < 0).any()),
        ["AVERAGING"]
        * bool((package.intercellt if flow[0] == "BCF6" else package.layavg).array.any()),
    )


def _load(text: str, request: Query) -> _Model:
    flopy, entries = load_extra("flopy", "modflow", request.path, "a MODFLOW model"), _entries(text)
    reader = _model_6 if any(words[0] == "BEGIN" for words in entries) else _model_2005
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            return reader(flopy, entries, request)
    except InputError:
        raise
    except Exception as error:  # flopy has no one type for a malformed file
        raise request.error(f": flopy cannot load this model ({str(error)[:300]}).") from None


def _is_rough(model: _Model, kept: slice) -> bool:
    """Tell whether the mean between neighbours in some layers matters."""
    fields = *np.moveaxis(model.conductivity[kept], -1, 0)[:2], model.thickness[kept]
    with np.errstate(all="ignore"):
        logarithms = np.where(model.active[kept], np.log(fields), np.nan)
        return any((np.abs(np.diff(logarithms, axis=a)) > np.log(_ALIKE)).any() for a in (2, 3))


def _require_modelled(model: _Model, kept: slice, ignoring: Ignoring, path: Path) -> None:
    """Refuse what changes the flow between cells, and name the packages that a case must give."""
    names = [name for name in (*model.packages, *model.options) if name in _NOT_MODELLED]
    names = [name for name in names if name != "AVERAGING" or _is_rough(model, kept)]
    drains = np.isfinite(model.tops[kept]).any() and not {"ICELLTYPE", "ALL"} & ignoring.named
    also = "Its convertible cells stop a run too if they drain; ICELLTYPE takes them as confined."
    ignoring.require_waived(
        {name: f"{name}: {_NOT_MODELLED[name]}." for name in names}, also * int(drains)
    )
    if others := [name for name in model.packages if name not in _NOT_MODELLED]:
        warn(f"{path}: these are not applied: {', '.join(others)}. Give them in the case.")


def read_modflow_model(text: str, request: Query) -> Grid:
    """Return a layer's transmissivity, or the conductivity of all layers if they are flat."""
    model, path = _load(text, request), request.path
    count, grid = len(model.active), model.grid
    planar = request.layer is not None or count == 1
    wanted = (request.variable or _VARIABLES[not planar]).lower()
    require_choice(f"{path}: variable", wanted, _VARIABLES[not planar :])
    first = require_whole(f"{path}: layer", request.layer or 1, 1, count) - 1
    kept = slice(first, first + 1) if planar else slice(None)
    thickness, active = model.thickness[kept], model.active[kept] & (model.thickness[kept] > 0)
    values = {
        "transmissivity": model.conductivity[kept] * thickness[..., None],
        "conductivity": model.conductivity[kept],
        "thickness": thickness[..., None],
    }[wanted][..., : 2 if planar else 3]
    widths, origin = [grid.delr, grid.delc[::-1]], [grid.xoffset, grid.yoffset]
    if grid.angrot:
        warn(f"{path} is rotated by {grid.angrot:g}°. x and y are its own, from its lower corner.")
        origin = [0.0, 0.0]
    if not planar:
        uneven = np.ptp(thickness, axis=(1, 2)).max() + np.ptp(grid.top)
        if uneven > 1e-5 * thickness.max() or not model.solid or thickness.min() <= 0:
            raise request.error(
                f"has {count} layers that are not flat, or not joined by a vertical conductivity "
                "alone. Choose a `layer`, counted from the top."
            )
        widths, origin = [*widths, thickness[::-1, 0, 0]], [*origin, grid.botm[-1, 0, 0]]
    ignoring = Ignoring(path, request.ignore)
    ignoring.named |= {"ICELLTYPE"} if request.confined else set()
    if wanted != "thickness":
        _require_modelled(model, kept, ignoring, path)
    tops = model.tops[kept][::-1, ::-1].T
    is_confined = wanted == "thickness" or np.isinf(tops).all() or ignoring.waives("ICELLTYPE")
    ignoring.warn_of_unknown(["ICELLTYPE", *model.packages, *model.options])
    active &= values.any(axis=-1)
    values, active = values[::-1, ::-1].transpose(2, 1, 0, 3), active[::-1, ::-1].T
    values, active = (values[:, :, 0], active[:, :, 0]) if planar else (values, active)
    request.agreed(active.shape + (count,) * (planar and len(request.shape or ()) > 2), active.size)
    scalar = bool((values[active] == values[active][:, :1]).all())
    lower, size = np.array(origin, float), np.array([np.sum(w, dtype=float) for w in widths])
    bounds, tops = [lower, lower + size], np.where(active, tops.reshape(active.shape), -np.inf)
    return Grid(
        values[..., 0] if scalar else values,
        diagonal=not scalar,
        widths=widths,
        active=active,
        bounds=bounds,
        provenance=request.provenance(
            f"the {wanted} of {f'layer {first + 1}' if planar else 'all layers, the first on top'}",
            size=tuple(size),
            origin=tuple(lower),
            top_first=True,
            ignored=tuple(ignoring.used),
            tops=None if is_confined else Grid(tops, widths=widths, bounds=bounds),
        ),
    )
