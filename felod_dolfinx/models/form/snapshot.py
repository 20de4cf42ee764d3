"""Copies of the values that compiled forms depend on."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from felod_dolfinx.models.form.statement import blocks_of
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.cpp_layer import coefficient_arrays, constant_arrays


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
            yield from coefficient_arrays(form)
            yield from constant_arrays(form)

    def is_current(self, masks: Sequence[Array] | None = None, but: Any = None) -> bool:
        """Tell whether they are as they were: all, or a mask of each array, `but` a Function's."""
        for number, (old, new) in enumerate(zip(self._copies, self._arrays(), strict=True)):
            if but is not None and np.may_share_memory(new, but.x.array):
                continue
            if ((old != new) & masks[number]).any() if masks else not np.array_equal(old, new):
                return False
        return self._is_whole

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
