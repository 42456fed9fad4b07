"""The checked input of a problem."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from dolfinx import fem

from l1dolfinx.algebra.matrices.operator import Operator
from l1dolfinx.algebra.method import SolverSettings
from l1dolfinx.forms.structure import Structure
from l1dolfinx.runtime.stats import Tally
from l1dolfinx.space.conditions.boundary import Boundary
from l1dolfinx.space.conditions.bounds import Bounds


@dataclass(frozen=True)
class Model:
    """What is to be solved at each step, and with what."""

    structure: Structure
    boundary: Boundary
    bounds: Bounds | None
    operator: Operator | None
    t: fem.Constant | None
    update: Callable[[float], object] | None
    compile_form: Callable[[ufl.Form], fem.Form]
    settings: SolverSettings
    tolerance: float

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self.structure.u

    @property
    def V(self) -> fem.FunctionSpace:
        """Its space."""
        return self.structure.u.function_space

    @property
    def tally(self) -> Tally:
        """The counts and timings."""
        return self.settings.tally

    @property
    def runs_user_code(self) -> bool:
        """Whether a step can change data that no form shows."""
        return self.update is not None or bool(self.operator and self.operator.runs_user_code)
