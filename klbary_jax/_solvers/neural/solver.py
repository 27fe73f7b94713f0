"""Algorithms 2 and 3: a network learns the drift, or the value function.

Each update draws a batch of the network's own paths. The network then steps down the variance of their log weights,
which is zero only at the optimum for the present eta; or, on a large smooth problem, is fitted to pathwise derivatives
(`training/regression.py`). On the same batch eta takes a damped Newton step on the dual (`training/multipliers.py`).
After training, eta is found once more, by reweighting a large sample (`results/finishing.py`); that is the answer's.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array

from ..._base import Status, as_count, doing, require
from ..._simulation import find_fault, make_grid
from ..._system import Answer, System
from ..base import AbstractSolver, Request, Stopped
from . import paper, tuning
from .results.envelope import untraced, with_derivatives
from .results.outcome import final_answer, partial_answer
from .starts.choices import FromEarlier, FromScratch, Start, choose_start
from .starts.stages import Stages
from .training.loop import Progress, State, Trained, untrained
from .training.planning import Options, Plan, fitting_pilot, floats, new_policy, plan_training, usual_steps


class Learner(AbstractSolver):
    """What `LearnDrift` and `LearnValue` share."""

    network: Callable[[Array], Any] | None = None
    optimiser: optax.GradientTransformation | None = eqx.field(static=True, default=None, kw_only=True)
    num_paths: int | None = eqx.field(static=True, default=None, kw_only=True)
    num_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=2e-4, kw_only=True)
    effort: float = eqx.field(static=True, default=1.0, kw_only=True)
    as_printed: bool = eqx.field(static=True, default=False, kw_only=True)
    progress: bool | None = eqx.field(static=True, default=None, kw_only=True)

    _learns_value: ClassVar[bool]

    def __check_init__(self) -> None:
        for name, least in (("num_paths", 1), ("num_steps", 2), ("max_steps", 1)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, least)
        require(self.tolerance, lambda value: value > 0, "`tolerance` must be positive.")
        require(self.effort, lambda value: (value >= 1) & (value <= 1e3), "`effort` must lie between 1 and 1,000.")
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise ValueError("`optimiser` must be an optax optimiser, such as optax.adam(1e-3).")

    def _refusal(self, system: System) -> str | None:
        if system.jumps and (self.as_printed or not (self.network is None or self._learns_value)):
            return "With `jumps` a network must learn the value function. Use LearnValue, without `as_printed`."
        return None

    def _options(self, system: System) -> Options:
        sizes = self.num_paths, self.num_steps, self.tolerance / self.effort
        return Options(self.network, self.optimiser, *sizes, self._learns_value or bool(system.jumps), self.effort)

    def _usual_steps(self, system: System) -> int:
        return paper.STEPS if self.as_printed else usual_steps(system)

    def _solve(self, system: System, request: Request) -> Answer:
        if request.key is None:
            raise ValueError(f"{type(self).__name__} simulates paths, so it needs `key`, such as jax.random.key(0).")
        keys = jr.split(request.key, 5)
        if not request.traced:
            return self._learn(system, request, keys)
        if request.eta is not None:
            raise ValueError(
                "A learner has no derivatives at a given `eta` or of a Relative target. Use an exact solver."
            )
        answer = self._learn(known := untraced(system), request, keys)
        steps = fitting_pilot(self._options(known), known, keys[0], self._usual_steps(known))[1]
        return with_derivatives(answer, known, system, 2 * steps, keys[1])

    def _learn(self, system: System, request: Request, keys: Array) -> Answer:
        options, count = self._options(system), system.rows.count
        pilot, steps = fitting_pilot(options, system, keys[0], self._usual_steps(system))
        eta = floats(np.zeros(count)) if request.eta is None else request.eta

        def new_state(regresses: bool = False) -> State:
            policy = new_policy(options, system, pilot, keys[1], regresses)
            return State(policy, eta, floats(np.zeros((count, count))), None, jnp.asarray(0, int))

        status = Status.fine(count) if request.before is None else request.before
        if not pilot.sound:
            grid = make_grid(system.timeline, steps, 1)
            status = status.then(find_fault(system.dynamics, None, None, keys[0], tuning.PILOT_PATHS, grid, None))
        if int(status.code):
            return partial_answer(system, new_state(), None, status)
        start = choose_start(system, options, pilot, request.start, keys[2])
        if self.as_printed:
            state = new_state()
            state = start.first(system, state, steps, request.eta is None) if isinstance(start, FromEarlier) else state
            plan, eta, found = paper.plan_as_printed(options, system, request, pilot, steps, state.eta, keys[2])
            if int(found.code):
                return partial_answer(system, state, None, found)
            state, start = state._replace(eta=eta), paper.AsItStands()
        else:
            plan = plan_training(options, system, request, pilot, steps)
            state = new_state(plan.regresses)

        latest, progress = untrained(state), Progress(self.progress, type(self).__name__)
        so_far = lambda: partial_answer(system, latest.state, latest, status.flag("interrupted", True))

        def keep(trained: Trained) -> None:
            nonlocal latest
            latest = trained
            if request.on_chunk is not None:
                request.on_chunk(so_far())

        def attempt(start: Start, plan: Plan) -> tuple[Answer, bool]:
            """The answer, and whether training ended by itself and yet failed."""
            limit = self.max_steps or int(plan.trainer.default_steps * self.effort)
            trained, modes, plan = start.run(Stages(options, plan, keys[3], limit, progress, keep), state)
            progress.begin("final sample")
            answer = final_answer(request, trained, plan, keys[4], modes, options.tolerance)
            failed = answer.figures.status.has("training_failed", "not_converged", "lost_mode")
            return answer, trained.ending != "limit" and bool(failed)

        try:
            with doing(None), progress.bar:
                answer, failed = attempt(start, plan)
                if failed and (safer := plan.by_scores(options.num_paths is None)):
                    second, failed = attempt(FromScratch(), safer)
                    return answer if failed else second
                return answer
        except KeyboardInterrupt:
            raise Stopped(so_far()) from None


class LearnDrift(Learner):
    """Algorithm 2: a network learns the control sigma^-1 (theta - mu_bar), in any dimension.

    It trains on its own model's paths, lowering the variance of their log weights, while eta takes damped
    Newton steps. It stops by its own diagnostics, then finds eta and the divergence on a larger sample. The
    optimum's jumps are ratios of omega, so with `jumps` it learns that, as `LearnValue` does.

    Args:
        network: Your own equinox module, from `1 + d` inputs (the time and the state, standardised) to `d`
            outputs. The default is sized to the problem, and also sees the distance to each indicator's edge.
        optimiser: Your own optax optimiser. By default small networks take Gauss-Newton steps, and others Muon's.
        num_paths: Paths in a batch, rounded up to a multiple of 64. By default 64 to 2,048.
        num_steps: Time steps in training. By default 32 to 256, and more if the coefficients are stiff.
        max_steps: The most updates.
        tolerance: Training stops once the gap that it could still remove is about this, in nats a dimension.
        effort: Multiplies the paths in training and in the final sample, the searches for lost modes and the
            stages of tempering, and divides `tolerance`.
        as_printed: Run the paper's algorithm: eta from Algorithm 1, then average drift paths on an even
            grid, the printed loss, and Adam at 0.001.
        progress: Whether to show a progress bar with the stage. By default, on a terminal or in a notebook.
    """

    _learns_value: ClassVar[bool] = False


class LearnValue(Learner):
    """Algorithm 3: a network learns log omega, whose gradient gives the drift, in any dimension.

    Its solutions have a value function. It trains as `LearnDrift` does and takes the same arguments, except
    that a `network` has one output.
    """

    _learns_value: ClassVar[bool] = True
