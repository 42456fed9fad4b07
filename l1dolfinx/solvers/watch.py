"""Noticing that the data of a form has changed."""

from collections.abc import Iterable

import numpy as np
import ufl


class Watch:
    """Compares the constants and functions of some forms with their values when last asked."""

    def __init__(self, forms: Iterable[ufl.Form | None], skip: ufl.Constant | None = None) -> None:
        present = [form for form in forms if form is not None]
        constants = {c: None for form in present for c in form.constants() if c is not skip}
        functions = {f: None for form in present for f in form.coefficients()}
        self._arrays = [c.value for c in constants] + [f.x.array for f in functions]
        self._copies = [array.copy() for array in self._arrays]

    def changed(self) -> bool:
        """Whether anything on this rank differs since the last call."""
        changed = False
        for array, copy in zip(self._arrays, self._copies, strict=True):
            if not np.array_equal(array, copy):
                copy[...], changed = array, True
        return changed
