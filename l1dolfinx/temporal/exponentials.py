r"""A short sum of exponentials for the power law :math:`t^{-\alpha}/\Gamma(1-\alpha)`.

The power law is :math:`\int \lambda^\alpha e^{-\lambda t}\,d\ln\lambda` over
:math:`\Gamma(\alpha)\Gamma(1-\alpha)`. The trapezoidal rule in :math:`\ln\lambda` has the same
relative error at every t and wastes few nodes, except on the endless tail of slow rates. Those
barely decay during the run, so a Gauss rule with a handful of nodes replaces them all.
"""

import math

import numpy as np
from scipy.special import loggamma

from l1dolfinx.kernels.spectrum import gauss_rule

# Rates below this, in units of 1 / longest, go to the Gauss rule. 4 gives the fewest terms.
_SLOW = 4.0


def power_law_exponentials(
    alpha: float, shortest: float, longest: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rates and positive amplitudes that aim at relative error `tolerance` on an interval."""
    spacings = np.geomspace(0.1, 2, 400)
    aliasing = 2 * np.exp(loggamma(alpha + 2j * np.pi / spacings).real - math.lgamma(alpha))
    spacing = spacings[aliasing <= 0.6 * tolerance].max(initial=spacings[0])

    exponents = np.linspace(60, 1, 400)
    omitted = spacing * exponents**alpha * np.exp(-exponents) / math.gamma(alpha)
    first_omitted = exponents[omitted <= 0.3 * tolerance].min(initial=60) * longest / shortest

    count = math.ceil((math.log(first_omitted) + 40) / spacing)
    rates = np.exp(math.log(first_omitted) - spacing * np.arange(1, count))
    amplitudes = spacing * rates**alpha
    # Rates below e^-40 act as zero, and their amplitudes form a geometric series.
    amplitudes[-1] /= -math.expm1(-alpha * spacing)

    slow = rates < _SLOW
    nodes, masses = gauss_rule(rates[slow], amplitudes[slow], 0.1 * tolerance * math.gamma(alpha))
    scale = longest**-alpha / (math.gamma(alpha) * math.gamma(1 - alpha))
    return (
        np.concatenate([rates[~slow], nodes]) / longest,
        np.concatenate([amplitudes[~slow], masses]) * scale,
    )
