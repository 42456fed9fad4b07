"""The cells on which a memory term is integrated. Elsewhere its data need not be valid."""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem

from l1dolfinx.equations.model import Model
from l1dolfinx.forms.inputs import reads
from l1dolfinx.forms.memory.terms import Term
from l1dolfinx.runtime.owned import assemble_owned, cell_entries, ghosted_vector


def unused_cells(model: Model, term: Term) -> np.ndarray | None:
    """Whether each owned cell is outside the term's measures, or None for `dx`. Collective."""
    integrals = [
        i for i in model.structure.residual.integrals() if reads(term.function, i.integrand())
    ]
    if any((i.integral_type(), i.subdomain_id()) == ("cell", "everywhere") for i in integrals):
        return None
    cells = fem.functionspace(model.V.mesh, ("DG", 0))
    test, work = ufl.TestFunction(cells), ghosted_vector(cells)
    sizes = [
        i.reconstruct(ufl.avg(test) if "interior" in i.integral_type() else test, metadata={})
        for i in integrals
    ]
    if not sizes:
        return None
    measures = assemble_owned(model.compile_form(ufl.Form(sizes)), work)
    return np.asarray(measures[cell_entries(cells)[:, 0]] == 0)
