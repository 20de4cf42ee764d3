"""A user's conditions as terms of the network."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from felod_dolfinx.models.volumes.fields import (
    has_data,
    levels_at,
    sampled,
)
from felod_dolfinx.models.volumes.network import Term
from felod_dolfinx.models.volumes.places import Places, Sites
from felod_dolfinx.problem.boundary import (
    OWN_TERMS,
    SIDES,
    Condition,
    Conductance,
    FixedFlux,
    FixedValue,
    check_boundary,
    given_of,
    is_wall,
    no_active_cell,
    segments_of,
)
from felod_dolfinx.problem.coverage import Coverage
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, require_choice, suggestion, warn


class Conditions:
    """Makes the terms, with no resistance yet between a face and its cell's centre."""

    def __init__(
        self, grid: Grid, boundary: Mapping[str, Condition], inner: Mapping[str, Condition]
    ) -> None:
        assert grid.bounds is not None
        self._grid, self._bounds, self._dim = grid, grid.bounds, len(grid.shape)
        places = Places(grid, grid.bounds)
        self._made = list[tuple[Term, Condition, Sites]]()
        self._add_boundary(places, boundary)
        self.boundary_names = [term.name for term in self.terms]
        self.flux_names = [t.name for t, given, _ in self._made if isinstance(given, FixedFlux)]
        self.inner_names = list(inner)
        for name, condition in inner.items():
            taken = (*SIDES, *OWN_TERMS, *boundary)
            if not isinstance(condition, FixedValue | Conductance) or name in taken:
                raise InputError(f"inner.{name} needs a name of its own, and a value or a level.")
            if condition.along is None:
                count = self._add(name, condition, places.in_cells(name, condition), on_faces=False)
            else:
                in_faces, others = places.along(segments_of(name, condition, self._dim))
                count = self._add(name, condition, in_faces, on_faces=True)
                count += self._add(name, condition, others, on_faces=False)
            if not count:
                raise no_active_cell(f"inner.{name}")

    @property
    def terms(self) -> list[Term]:
        """The terms."""
        return [term for term, _, _ in self._made]

    def values_with(self, fields: Mapping[str, FieldLike]) -> list[dict[str, Array]]:
        """Return for each term the attributes that other values, fluxes or levels change."""
        for name in fields:
            require_choice("boundary", name, [*self.boundary_names, *self.inner_names])
        return [
            self._values(term.name, kind, fields[term.name], sites) if term.name in fields else {}
            for term, kind, sites in self._made
        ]

    def _values(self, name: str, kind: Condition, field: FieldLike, at: Sites) -> dict[str, Array]:
        values = levels_at(field, at.x, self._bounds, f"value of {name}")
        return (
            {"inflows": -values * at.sizes} if isinstance(kind, FixedFlux) else {"levels": values}
        )

    def _on_top_active(self, sites: Sites) -> Sites:
        """Pass a flux through the top down to the first active cell of each column, as recharge."""
        columns, layers = np.divmod(sites.cells, self._grid.shape[2])
        is_on_top = sites.sides == SIDES.index(self._grid.top_side)
        layers = np.where(is_on_top, self._grid.top_layers().flat[columns], layers)
        return sites._replace(cells=columns * self._grid.shape[2] + layers)

    def _add(self, name: str, condition: Condition, sites: Sites, *, on_faces: bool) -> int:
        """Make a term of the sites that are active and have data. Return their number."""
        if isinstance(condition, FixedFlux) and self._dim == 3:
            sites = self._on_top_active(sites)
        sites, given = sites.only(self._grid.active.flat[sites.cells]), given_of(condition)
        if isinstance(condition, Conductance) or not on_faces:
            fields = given, getattr(condition, "conductance", 0.0)
            sites = sites.only(np.all([has_data(f, sites.x, self._bounds) for f in fields], axis=0))
        own: Array | None = 0 * sites.sizes
        if isinstance(condition, Conductance):
            label = f"conductance of {name}"
            own = sites.sizes * sampled(condition.conductance, sites.x, self._bounds, label)
            if (own < 0).any():
                raise InputError(f"The {label} is negative at {place(sites.x[own.argmin()])}.")
        elif isinstance(condition, FixedValue):
            own = np.inf * sites.sizes if on_faces else None
        term = Term(name, sites.cells, own, sides=sites.sides if on_faces else None)
        values = self._values(name, condition, given, sites)
        term = dataclasses.replace(term, shares=sites.shares).with_values(values)
        self._made.append((term, condition, sites))
        return len(sites.cells)

    def _add_boundary(self, places: Places, conditions: Mapping[str, Condition]) -> None:
        default, names, faces = check_boundary(conditions), SIDES[: 2 * self._dim], places.rim
        claims, rivers = dict[str, Coverage](), dict[str, Sites]()
        for name, condition in conditions.items():
            if name in OWN_TERMS:
                raise InputError(f"boundary.{name} needs another name: the balance has that term.")
            if condition.where is not None:
                found = places.on_faces(name, condition)
                if isinstance(found, Sites):
                    rivers[name] = found
                else:
                    claims[name] = found
            elif name in names:
                at = np.flatnonzero(faces.sides == names.index(name))
                claims[name] = Coverage(at, np.ones(len(at)), faces.x[at])
            elif name != "default":
                raise InputError(f"boundary.{name} needs `where`. {suggestion(name, names)}")
        self.river_names = list(rivers)
        claims, left = _without_overlaps(claims, len(faces.cells))
        for name, cover in claims.items():
            count = self._add(name, conditions[name], faces.cut(cover), on_faces=True)
            if not (count or is_wall(conditions[name])):
                raise no_active_cell(f"boundary.{name}")
        for name, river in rivers.items():
            if not self._add(name, conditions[name], river, on_faces=True):
                raise no_active_cell(f"boundary.{name}")
        counts = []
        for side, name in enumerate(names):
            if len(at := np.flatnonzero((faces.sides == side) & (left > 0.01))):
                rest = faces.cut(Coverage(at, left[at], faces.x[at]))
                own = "default" if name in conditions else name
                counts.append(self._add(own, default, rest, on_faces=True))
        if counts and not (any(counts) or is_wall(default)) and "default" in conditions:
            raise no_active_cell("boundary.default")


def _without_overlaps(claims: dict[str, Coverage], count: int) -> tuple[dict[str, Coverage], Array]:
    """Return the parts' shares of the faces, and what they leave. A whole face prevails."""
    owners, left, kept = np.full(count, -1), np.ones(count), {}
    for number, cover in enumerate(claims.values()):
        owners[cover.pieces[cover.shares == 1]] = number
    for number, (name, cover) in enumerate(claims.items()):
        lost = ~np.isin(owners[cover.pieces], (-1, number))
        kept[name] = Coverage(*(column[~lost] for column in cover))
        left[kept[name].pieces] -= kept[name].shares
        if lost.all() or (cover.shares[lost] == 1).any() or (left < -0.01).any():
            raise InputError(f"boundary.{name} holds no face, or overlaps another part.")
        if lost.any():
            other = list(claims)[owners[cover.pieces[lost][0]]]
            warn(f"boundary.{name} reaches into boundary.{other}, which prevails.")
    return kept, left
