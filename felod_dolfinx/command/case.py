"""From a case file to a problem."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from felod_dolfinx.command.expression import parse_expression
from felod_dolfinx.command.mesh_keys import MeshKeys, box_of
from felod_dolfinx.command.schema import SCHEMA, Table, one_of, read_case, required, under
from felod_dolfinx.io import MeshFile, read_grid, read_scenarios, read_series
from felod_dolfinx.io.columns import read_lines
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import Region, RegionLike, around, in_boxes, select_cells
from felod_dolfinx.problem.boundary import SIDES, Condition, Conductance, FixedFlux, FixedValue
from felod_dolfinx.problem.channels import around_channels
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.grid import Grid, grids_in
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.series import InTime, Series
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_choice,
    require_number,
    require_whole,
    warn,
)
from felod_dolfinx.runtime.parallel import from_root, on_all_ranks

_FILE_KEYS = ["shape", "layer", "format", "variable", "facies", "inactive"]
_FILE_KEYS += ["realization", "axes", "diagonal", "confined", "ignore"]
#: The keys that finite volumes take, of the tables that have others too.
_OF_VOLUMES = {
    "mesh": {"size", "origin", "cells", "refinement"},
    "fine_region": {"boxes", "around"},
    "method": {"scheme", "solver", "layers", "tolerance", "offline_file", "petsc_options"},
    "output": set(SCHEMA["output"]) - {"bounds"},
}
#: The source's name in `Case.varying`, which no part can have.
SOURCE = "\0source"
_SERIES_KEYS = {"table": str, "column": str, "stepwise": bool, "offset": object, "scale": object}


def field(value: object, key: str, scale: float = 1.0) -> FieldLike:
    """Turn a number, an expression or nested lists of them into what the library takes."""
    if isinstance(value, list):
        return [field(entry, key, scale) for entry in value]
    if isinstance(value, str):
        function = parse_expression(value, key)
        return function if scale == 1 else lambda x: scale * function(x)
    return scale * require_number(key, value)


class Case:
    """A checked case file.

    Args:
        path: The file.
        comm: The ranks.
        amend: Changes its tables, as the command's flags do.

    Attributes:
        tables: Its content.
        wells: Its wells.
        read: A line for each file that has been read, which says what it holds.
        varying: The data that varies in time, by key, of all that has been built.

    Note:
        The constructor and the methods that build something are collective.
    """

    def __init__(
        self, path: Path, comm: MPI.Comm, amend: Callable[[Table], None] | None = None
    ) -> None:
        self.comm = comm
        self._folder = path.parent
        self.tables = from_root(comm, lambda: read_case(path))
        if amend is not None:
            amend(self.tables)
        self.wells = []
        self.read = list[str]()
        self.varying = dict[str, InTime]()
        self._grids = dict[str, Grid]()
        for number, entry in enumerate(self.tables.get("wells", []), start=1):
            for key in ("name", "position", "radius"):
                required(entry, f"wells[{number}]", key)
            with under("wells"):
                self.wells.append(Well(**entry))

    @functools.cached_property
    def scheme(self) -> str:
        """Its fine discretisation. The default depends on what the coefficient's file holds."""
        if "scheme" not in self["method"]:
            is_layered = self.key_for_p1() is None and self.layered_grid() is not None
            return "finite_volume" if "deck" in self.tables or is_layered else "p1"
        scheme = require_choice("method.scheme", self["method"]["scheme"], ("p1", "finite_volume"))
        if scheme == "p1" and "deck" in self.tables:
            raise InputError('A deck needs method.scheme = "finite_volume".')
        return scheme

    @functools.cached_property
    def mesh_keys(self) -> MeshKeys:
        """The table `mesh` of a case with P1."""
        keys = MeshKeys(self["mesh"], self._folder, self.comm, self.report)
        if (grid := self.layered_grid()) is not None:
            needs_lattice = bool({"extra_levels", "refinement"} & set(self["fine_region"]))
            needs_lattice |= bool({"preset", "penalty", "patch_solver"} & set(self["method"]))
            keys.follow(grid, self.box, on_lattice=needs_lattice)
        return keys

    def __getitem__(self, section: str) -> Table:
        """Return a table, which is empty if the file lacks it."""
        return self.tables.get(section, {})  # type: ignore[no-any-return]

    def path(self, name: str) -> Path:
        """Return a path that the case file gives."""
        return self._folder / str(name)

    def report(self, line: str) -> None:
        """Tell what a file holds, at once, so that a misreading shows before a long run."""
        self.read.append(line)
        if self.comm.rank == 0:
            print(f"read {line}", flush=True)

    def _grid(self, name: str, options: Table) -> Grid:
        """Read gridded data, once."""
        if (key := repr((name, options))) not in self._grids:
            with on_all_ranks(self.comm):
                self._grids[key] = read_grid(self.path(name), **options)
            self.report(str(self._grids[key]))
        return self._grids[key]

    def coefficient_files(self) -> FieldLike | None:
        """Return the coefficient if it is gridded data, which needs no mesh."""
        return self.coefficient(None) if "file" in self["coefficient"] else None

    def layered_grid(self) -> Grid | None:
        """Return the coefficient if it is the grid of a MODFLOW model or of an Eclipse file."""
        grids = [] if "deck" in self.tables else grids_in(self.coefficient_files())
        formats = "modflow_model", "eclipse"
        return next((g for g in grids if g.provenance and g.provenance.format in formats), None)

    def key_for_p1(self) -> str | None:
        """Return a key of the case that only P1 takes, if it has one."""
        keys = [
            f"{name}.{key}"
            for name, known in _OF_VOLUMES.items()
            for key in sorted(set(self[name]) - known)
        ]
        region = self["fine_region"]
        is_plain = region.get("around", ["wells"]) == ["wells"] and len(region) < 2
        return next(iter(keys), None if is_plain else "fine_region.around")

    @property
    def ignored(self) -> list[str]:
        """What the models among its files have been read without."""
        sources = (grid.provenance for grid in self._grids.values() if grid.provenance)
        return list(dict.fromkeys(name for source in sources for name in source.ignored))

    def box(self) -> tuple[Array, Array]:
        """Return the lower corner and the size of the box."""
        return box_of(self["mesh"], self.coefficient_files())

    def data(self, value: object, key: str) -> FieldLike:
        """Take a number, an expression, or a table with a `file` and the keys to read it."""
        if not isinstance(value, dict):
            return field(value, key)
        for name in value:
            require_choice(f"A key of {key}", name, ("file", "scale", *_FILE_KEYS))
        options = {name: entry for name, entry in value.items() if name != "file"}
        with under(key):
            return self._grid(required(value, key, "file"), options)

    def _series(self, entry: Table, key: str) -> Series:
        for name, value in entry.items():
            kind = _SERIES_KEYS[require_choice(f"A key of {key}", name, _SERIES_KEYS)]
            if not isinstance(value, kind):
                raise InputError(
                    f"{key}.{name} must be {'a text' if kind is str else 'true or false'}."
                )
        options = {n: self.data(entry[n], f"{key}.{n}") for n in ("offset", "scale") if n in entry}
        path, column = self.path(entry["table"]), entry.get("column", "value")
        with under(key), on_all_ranks(self.comm):
            series = read_series(path, column, stepwise=entry.get("stepwise", False), **options)
        first, last = series.times[[0, -1]]
        self.report(
            f"{path}: {len(series.times)} values of '{column}', from t = {first:g} to {last:g}"
        )
        return series

    def in_time(self, value: object, key: str, name: str) -> FieldLike:
        """Take what `data` does, an expression with t, or a `table`; return it early in the run.

        What varies is kept in `varying`, under the name.
        """
        start, is_transient = self["time"].get("start", 0.0), "time" in self.tables
        if isinstance(value, dict) and "table" in value:
            if not is_transient:
                raise InputError(f"{key}: a table in time is for a run with [time].")
            if not isinstance(series := self.varying.get(name), Series):
                self.varying[name] = series = self._series(value, key)
            return series.at(start)
        if isinstance(value, str) and is_transient:
            formula = parse_expression(value, key, time=start + self["time"].get("step", 1.0))
            if formula.has_time:
                self.varying[name] = formula
            return formula
        return self.data(value, key)

    def scenarios(self, wells: Sequence[Well]) -> Table:
        """Read the table of scenarios, if there is one, for the case's wells or a deck's."""
        if "scenarios" not in self["output"]:
            return {}
        if "time" in self.tables:
            raise InputError("output.scenarios is for steady runs. Remove it or the time table.")
        path = self.path(self["output"]["scenarios"])
        with under("output.scenarios"), on_all_ranks(self.comm):
            return read_scenarios(path, wells)

    def given_mesh(self) -> MeshFile:
        """Read or make the mesh that groups and boundary parts refer to."""
        return self.mesh_keys.given(self.box)

    def coefficient(self, coarse: MeshFile | None) -> FieldLike:
        """Read or parse the coefficient."""
        table = self["coefficient"]
        kind = one_of(table, "coefficient", ("value", "expression", "file", "groups"))
        key, given = f"coefficient.{kind}", table[kind]
        scale = require_number("coefficient.scale", table.get("scale", 1.0), positive=True)
        options = {name: table[name] for name in _FILE_KEYS if name in table}
        if options and kind != "file":
            raise InputError(f"coefficient.{min(options)} goes with coefficient.file. Remove it.")
        if kind in ("value", "expression"):
            return field(given, key, scale)

        def read(name: str | list[str]) -> FieldLike:
            if isinstance(name, list):
                return [read(entry) for entry in name]
            return self._grid(name, options | {"scale": table.get("scale")})

        with under(key):
            if kind == "file":
                return read(given)
            if coarse is None:
                raise InputError("groups need a mesh file, and the scheme 'p1'.")
            return coarse.by_group(
                {name: field(value, key, scale) for name, value in given.items()}
            )

    def two_scale_mesh(
        self, coarse: MeshFile, coefficient: FieldLike, *, at_wells: bool = True
    ) -> FineMesh:
        """Choose the fine region and refine. `at_wells` tells whether the wells are its default."""
        table = self["fine_region"]
        chosen = {"boxes", "around", "groups"} & set(table)
        features = table.get("around", [] if chosen or not (at_wells or table) else ["wells"])
        for feature in features:
            require_choice("fine_region.around", feature, ("wells", "corners", "channels"))
        targets = [
            *(self.wells if "wells" in features else []),
            *(["corners"] if "corners" in features else []),
        ]
        with under("fine_region"):
            layers = {"layers": table["layers"]} if "layers" in table else {}
            region = in_boxes(table.get("boxes", [])) | around(targets, **layers)
            if "channels" in features:
                region |= around_channels(coefficient, self.mesh_keys.ratio or 2, **layers)
            for name in table.get("groups", []):
                group = coarse.cell_groups[require_choice("groups", str(name), coarse.cell_groups)]
                region |= Region(lambda mesh, group=group: select_cells(mesh, group))  # type: ignore[misc]
            extra_levels = require_whole("extra_levels", table.get("extra_levels", 0), 0, 20)
        graded = (targets if "around" in table else [*self.wells]) if extra_levels else []
        if extra_levels and not graded:
            warn("fine_region.extra_levels has no effect: there is no well or corner to grade to.")
        if layers and not features:
            warn("fine_region.layers has no effect without fine_region.around.")
        own = (
            require_whole("fine_region.refinement", table["refinement"], 1)
            if "refinement" in table
            else None
        )
        return self.mesh_keys.two_scale(coarse, region, graded, extra_levels, own)

    def condition(self, key: str, entry: Table, dim: int, where: RegionLike = None) -> Condition:
        """Return a value, a flux or a conductance. Its own place replaces the `where` given."""
        kind, place = one_of(entry, key, ("value", "flux", "level")), {"where": where}
        if "where" in entry:
            marker = parse_expression(entry["where"], f"{key}.where")
            place = {"where": lambda x: marker(x) > 0}
        if (along := entry.get("along")) is not None:
            with under(f"{key}.along"), on_all_ranks(self.comm):
                place["along"] = (
                    read_lines(self.path(along), dim) if isinstance(along, str) else along
                )
        given = self.in_time(entry[kind], f"{key}.{kind}", key.split(".", 1)[1])
        if kind == "level":
            conductance = self.data(required(entry, key, "conductance"), f"{key}.conductance")
            return Conductance(given, conductance, **place)
        if "conductance" in entry:
            raise InputError(f"{key}.conductance goes with level, not with {kind}.")
        return (FixedValue if kind == "value" else FixedFlux)(given, **place)

    def boundary(self, coarse: MeshFile) -> dict[str, Condition]:
        """Return the boundary conditions."""
        conditions, sides = dict[str, Condition](), SIDES[: 2 * coarse.mesh.topology.dim]
        for name, entry in self["boundary"].items():
            if "where" not in entry:
                require_choice("boundary", name, [*coarse.facet_groups, *sides, "default"])
            conditions[name] = self.condition(
                f"boundary.{name}", entry, len(sides) // 2, coarse.facet_groups.get(name)
            )
        return conditions

    def inner(self, dim: int, groups: Mapping[str, Any] | None = None) -> dict[str, Condition]:
        """Return the inner terms. A line, a raster or one of the `groups` needs no `where`."""
        terms = {}
        for name, entry in self["inner"].items():
            has_raster = any(isinstance(each, dict) and "file" in each for each in entry.values())
            if not (name in (groups or {}) or "along" in entry or has_raster):
                required(entry, f"inner.{name}", "where")
            terms[name] = self.condition(f"inner.{name}", entry, dim, (groups or {}).get(name))
        if "leakage" in self.tables:
            level = self.in_time(self["leakage"].get("level", 0.0), "leakage", "leakage")
            coefficient = required(self["leakage"], "leakage", "coefficient")
            terms["leakage"] = Conductance(level, self.data(coefficient, "leakage"))
        return terms

    def source(self) -> FieldLike:
        """Return the source."""
        kind = (
            one_of(self["source"], "source", ("value", "expression")) if self["source"] else "value"
        )
        return self.in_time(self["source"].get(kind, 0.0), f"source.{kind}", SOURCE)

    def problem(self, coarse: MeshFile, mesh: FineMesh, coefficient: FieldLike) -> DiffusionProblem:
        """Put the problem together."""
        boundary, inner = self.boundary(coarse), self.inner(mesh.dim, coarse.cell_groups)
        return DiffusionProblem(
            mesh, coefficient, self.source(), wells=self.wells, boundary=boundary, inner=inner
        )
