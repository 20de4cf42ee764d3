"""Copies of the values that compiled forms depend on."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from felod_dolfinx.models.form.statement import blocks_of
from felod_dolfinx.runtime.arrays import Array


class Snapshot:
    """This rank's copy of each form's geometry, coefficients and constants, in that order."""

    def __init__(self, forms: Any) -> None:
        self._forms = list(blocks_of(forms))
        self._copies = [array.copy() for array in self._arrays()]
        # A kernel that a user has written may read anything.
        self._is_whole = all(form.ufcx_form or not form.integral_types for form in self._forms)

    def _arrays(self) -> Iterator[Array]:
        for form in self._forms:
            yield form.mesh.geometry.x
            yield from (np.asarray(each.x.array) for each in form._cpp_object.coefficients)
            yield from (np.asarray(each.value) for each in form._cpp_object.constants)

    def is_current(self) -> bool:
        """Tell whether they are as they were."""
        return self._is_whole and all(map(np.array_equal, self._copies, self._arrays()))

    def is_current_at(self, masks: Sequence[Array]) -> bool:
        """Tell the same of the entries in a mask for each array."""
        triples = zip(self._copies, self._arrays(), masks, strict=True)
        return self._is_whole and not any(((old != new) & at).any() for old, new, at in triples)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Give them their earlier values for the block."""
        present = Snapshot(self._forms)
        try:
            self._write()
            yield
        finally:
            present._write()

    def _write(self) -> None:
        for array, copy in zip(self._arrays(), self._copies, strict=True):
            array[...] = copy
