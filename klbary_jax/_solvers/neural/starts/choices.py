"""The ways to begin training. Each takes an untrained state through the stages that suit it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.random as jr
import numpy as np
from jaxtyping import Array

from ...._system import Optimum, System
from .. import tuning
from ..results.modes import Finding, may_have_modes
from ..training.loop import State, Trained
from ..training.pilot import Pilot
from ..training.planning import Options
from .axes import find_axes
from .covering import through_modes
from .earlier import warm_start
from .fitting import has_mean_field, mean_field_start, tried
from .stages import Staged, Stages


class Start(Protocol):
    def run(self, stages: Stages, untrained: State) -> Staged: ...


def _by_tempering(
    stages: Stages, first: Staged, untrained: State, modes: Callable[[Stages, Trained], Finding] = Stages.modes
) -> Staged:
    """A second attempt, at the first one's eta. If it is for a minor mode's sake and fails, the first stands."""
    trained = stages.tempered(first.trained.state._replace(policy=untrained.policy))
    second = Staged(trained, modes(stages, trained), stages.plan)
    failed = second.modes.refused or trained.ending != "converged"
    return first if first.modes.minor and failed else second


def _trained_from(stages: Stages, state: State, untrained: State) -> Staged:
    """Train, and go on through any modes that are seldom visited.

    If a mode is still lost, or a given eta is too steep, begin again by tempering.
    """
    trained = stages.trained(state, "training")
    steep = trained.ending == "broken" and not stages.plan.training.solving
    first = through_modes(stages, Staged(trained, stages.modes(trained), stages.plan))
    return _by_tempering(stages, first, untrained) if first.modes.lost or steep else first


class FromScratch(NamedTuple):
    """From the average drift."""

    def run(self, stages: Stages, untrained: State) -> Staged:
        return _trained_from(stages, untrained, untrained)


class FromEarlier(NamedTuple):
    """From a solution that the user passed as `start=`."""

    earlier: Optimum
    key: Array

    def first(self, system: System, untrained: State, steps: int, solving: bool) -> State:
        policy, eta = warm_start(system, untrained.policy, self.earlier, steps, self.key, untrained.eta, solving)
        return untrained._replace(policy=policy, eta=eta)

    def run(self, stages: Stages, untrained: State) -> Staged:
        setup = stages.plan.training
        return _trained_from(stages, self.first(setup.system, untrained, setup.steps, bool(setup.solving)), untrained)


class FromMeanField(NamedTuple):
    """From the sum of scalar problems' solutions, if that does most of the work; and else from scratch."""

    columns: np.ndarray  # the axes

    def run(self, stages: Stages, untrained: State) -> Staged:
        options, key = stages.options, jr.fold_in(stages.key, 2**28)
        start = mean_field_start(
            stages.plan.training._replace(steps=stages.plan.trusted_steps),
            untrained,
            self.columns,
            key,
            options.tolerance,
            options.num_steps is None,
            stages.progress,
        )
        if start is None:
            return FromScratch().run(stages, untrained)
        careful = stages._replace(plan=stages.plan.after_start(start.steps, options.num_paths is None))
        trained, setup = start.trained, careful.plan.training
        stages.on_chunk(trained)
        means = lambda state, eta: tried(setup, state, stages.key).means(eta)

        def modes(after: Stages, trained: Trained) -> Finding:
            return Finding(several=True, lost=True) if dropped(trained.state) else after.modes(trained)

        def dropped(state: State) -> bool:
            """Both estimate one normaliser. The start's is the larger only if it visits what the network does not."""
            before, after = means(start.trained.state, state.eta), means(state, state.eta)
            noise = tuning.DROPPED_ERRORS * np.hypot(before.error, after.error) + tuning.DROPPED_NATS
            return before.log_mean - after.log_mean > noise

        if trained.ending != "converged":
            trained = careful.trained(trained.state, "training")
            before, after = (means(each.state, trained.state.eta).mean for each in (start.trained, trained))
            if after < before and not setup.solving:
                trained = trained._replace(state=start.trained.state)
        first = Staged(trained, modes(careful, trained), careful.plan)
        return _by_tempering(stages, first, untrained, modes) if first.modes.lost else first


def choose_start(system: System, options: Options, pilot: Pilot, earlier: Optimum | None, key: Array) -> Start:
    if earlier is not None:
        return FromEarlier(earlier, key)
    many, transform = system.x0.size > tuning.SMALL, pilot.features.transform
    if options.network is not None or not (many or may_have_modes(system)) or not has_mean_field(system, transform):
        return FromScratch()
    axes = find_axes(system, transform, pilot.xs, key)
    return FromScratch() if many and axes.tangle > tuning.MOST_TANGLE else FromMeanField(axes.columns)
