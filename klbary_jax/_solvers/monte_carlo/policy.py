"""What a solution by `MonteCarlo` has in place of a drift."""

from typing import ClassVar, NoReturn

import equinox as eqx
from jaxtyping import Array, Float

from ..._system import Clock, Policy, System

_REMEDY = (
    "A MonteCarlo solution has weights on paths, and no drift or value function. To get those, pass it to a learner, "
    "as in `solve(problem, LearnValue(), key=key, start=solution)`."
)


class NoDrift(Policy):
    """The multipliers are all that scenarios need."""

    effective: Float[Array, ""]  # the effective number of paths that they were found on
    num_paths: int = eqx.field(static=True)

    reads_states: ClassVar[bool] = True
    learned: ClassVar[bool] = True
    has_drift: ClassVar[bool] = False

    @property
    def noise(self) -> Float[Array, ""]:
        return self.effective**-0.5

    def control(self, system: System, clock: Clock, x: Array) -> NoReturn:
        raise ValueError(_REMEDY)

    def log_omega(self, system: System, clock: Clock, x: Array) -> NoReturn:
        raise ValueError(_REMEDY)
