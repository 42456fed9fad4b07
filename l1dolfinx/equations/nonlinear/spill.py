"""The rounding error that each field takes over from those that it is coupled to."""

from collections.abc import Sequence

import numpy as np

from l1dolfinx.equations.equation import Equation

_ROUNDING = 1e-14


def spill(equation: Equation, leading: Sequence[float]) -> np.ndarray:
    """A matrix from the fields' norms to their errors, over a step with these factors. Collective.

    A field that should be zero, such as the sideways displacement of a bar that is pulled, holds
    nothing else. A small field that no large one feeds gets none.
    """
    fields, summands = equation.fields, equation.summands(leading)
    probes = [fields.noise * (fields.labels == field) for field in range(fields.count)]
    blocks, sizes = np.zeros((fields.count, fields.count)), fields.norms(*probes).diagonal()
    for weight, matrix in summands:
        products = (equation.vectors.multiply(matrix, probe) for probe in probes)
        blocks += abs(weight) * fields.norms(*products).T / sizes
    own = blocks.diagonal()[:, None]
    shares = np.divide(blocks, own, out=np.zeros_like(blocks), where=own > 0)
    np.fill_diagonal(shares, 0)
    return _ROUNDING * np.nan_to_num(shares, posinf=0)
