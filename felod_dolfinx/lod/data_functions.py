"""The function p = g - Q(g, ℓ) that carries boundary data, a source and wells outside Ω₁."""

from collections.abc import Iterable

import numpy as np

from felod_dolfinx.lod.functions import DataFunctions
from felod_dolfinx.lod.method import OfflineStage
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.models.data import Data, Load, Pair
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total


def data_functions(model: FineModel, pairs: Iterable[Pair]) -> DataFunctions:
    """Put blocks of boundary values and loads on the decomposition's unknowns. Collective."""
    lifted = [(None if values is None else model.lift(values), load) for values, load in pairs]
    return DataFunctions.of(model.decomposition, lifted)


class OwnColumns:
    """What of a model's own data is corrected in the offline stage. Offline files keep the order.

    Attributes:
        pairs: The model's `corrected_pairs`.
        wells: The mask of the well segments that get correctors.
        largest: The exchange whose indicator is 1 less all others, and so needs no corrector.
        functions: The indicators of the fixed parts, the pairs, the segments, and the indicators
            of the other exchanges.
        starts: Where the last three groups begin.

    Note:
        The constructor is collective.
    """

    def __init__(self, model: FineModel, settings: Settings) -> None:
        boundary = model.data.boundary
        self.pairs = model.corrected_pairs(model.data, settings.corrects(own_source=True))
        self.wells = model.wells.outside & settings.well_correctors
        sizes = total(model.comm, boundary.conductances.sum(axis=0))
        self.largest = int(sizes.argmax()) if len(sizes) else None
        others = np.flatnonzero(np.arange(len(sizes)) != self.largest)
        blocks = [
            (boundary.shares, None),
            *self.pairs.values(),
            (None, model.wells.loads[:, self.wells]),
            (None, boundary.conductances[:, others]),
        ]
        self.functions = data_functions(model, blocks)
        self.starts = np.cumsum([boundary.shares.shape[1], len(self.pairs), self.wells.sum()])


class Particulars:
    """Gives p. Data that is a multiple of the model's own, or of the latest, costs no patch.

    Attributes:
        solved: How many patches it has solved for other data.

    Note:
        The methods are collective.
    """

    def __init__(self, stage: OfflineStage, own: OwnColumns, settings: Settings) -> None:
        self.own = own
        self.solved = 0
        self._stage = stage
        self._settings = settings
        self._own_functions: dict[str, Array] = {}
        self._latest: dict[str, tuple[Pair, Array]] = {}

    def _combined(self, columns: Array, weights: Array) -> Array:
        """Return combinations of some of the offline stage's data functions."""
        every = np.zeros((self.own.functions.count, weights.shape[1]))
        every[columns] = weights
        return self._stage.basis.expand(None, every)

    def flow_tests(self) -> Array:
        """Return the corrected indicator of each `measured` part. They add up to 1."""
        fixed, _, exchanges = self.own.starts
        columns = np.r_[:fixed, exchanges : self.own.functions.count]
        tests = np.empty((self._stage.model.dofs.size, 0))
        if len(columns):
            tests = self._combined(columns, np.eye(len(columns)))
        if self.own.largest is None:
            return tests
        return np.insert(tests, fixed + self.own.largest, 1 - tests.sum(axis=1), axis=1)

    def _factor(self, pair: Pair, known: Pair) -> float | None:
        """Return the number that a known pair must be multiplied by to give another, if any."""
        if all(new is old for new, old in zip(pair, known, strict=True)):
            return 1.0
        comm = self._stage.model.comm
        parts = [
            (a, b) for a, b in zip(pair, known, strict=True) if a is not None and b is not None
        ]
        products, squares, sizes = total(
            comm, [[np.vdot(new, old), np.vdot(old, old), np.vdot(new, new)] for new, old in parts]
        ).T
        factor = products[squares.argmax()] / (squares.max() or 1.0)
        misfits = total(comm, [((new - factor * old) ** 2).sum() for new, old in parts])
        return float(factor) if (misfits <= 1e-26 * sizes).all() else None

    def _known(self, name: str, pair: Pair) -> Array | float | None:
        """Return a pair's function if it is a multiple of one at hand."""
        if (
            name in self.own.pairs
            and (factor := self._factor(pair, self.own.pairs[name])) is not None
        ):
            if factor and name not in self._own_functions:
                column = self.own.starts[0] + list(self.own.pairs).index(name)
                self._own_functions[name] = self._combined(np.array([column]), np.eye(1))
            return factor and factor * self._own_functions[name]
        if name in self._latest:
            known, function = self._latest[name]
            if (factor := self._factor(pair, known)) is not None:
                return factor * function
        return None

    def _corrects(self, data: Data) -> bool:
        return self._settings.corrects(own_source=data.source is self._stage.model.data.source)

    def of(self, load: Load) -> Array | None:
        """Return p for each right-hand side, or None if all are zero."""
        model, rates = self._stage.model, load.rates[self.own.wells]
        pairs = [
            (column, name, pair)
            for column, data in enumerate(load.data)
            if data is not None
            for name, pair in model.corrected_pairs(data, self._corrects(data)).items()
        ]
        if not (pairs or rates.any()):
            return None
        values = np.zeros((model.dofs.size, len(load.data)))
        if rates.any():
            values += self._combined(np.arange(*self.own.starts[1:]), rates)
        values += [0.0 if data is None else data.boundary.datum for data in load.data]

        new = []
        for column, name, pair in pairs:
            if (function := self._known(name, pair)) is None:
                new.append((column, name, pair))
            else:
                values[:, column : column + 1] += function
        if new:
            found, solved = self._stage.corrected(data_functions(model, [pair for *_, pair in new]))
            self.solved += solved
            for (column, name, pair), function in zip(new, found.T, strict=True):
                values[:, column] += function
                self._latest[name] = pair, function[:, None].copy()
        return values
