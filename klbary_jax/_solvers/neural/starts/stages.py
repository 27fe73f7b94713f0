"""The stages that any start may be followed by: training, the search for lost modes, and training by tempering."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .. import tuning
from ..results.modes import Finding, may_have_modes, search
from ..training.loop import Progress, State, Trained, train
from ..training.planning import Options, Plan


class Staged(NamedTuple):
    trained: Trained
    modes: Finding
    plan: Plan


class Stages(NamedTuple):
    options: Options
    plan: Plan
    key: Array
    max_steps: int
    progress: Progress
    on_chunk: Callable[[Trained], None]

    def trained(self, state: State, stage: str) -> Trained:
        trainer, setup = self.plan.trainer, self.plan.training
        self.progress.begin(stage)
        state = state._replace(ledger=trainer.begin(state.policy), updates=jnp.asarray(0, int))
        return train(trainer, setup, state, self.key, self.max_steps, self.progress, self.on_chunk)

    def modes(self, trained: Trained) -> Finding:
        setup, state = self.plan.training, trained.state
        if trained.ending != "converged" or not may_have_modes(setup.system):
            return Finding()
        if not np.any(state.eta) and self.plan.disagreement < tuning.MILD_BARYCENTRE:
            return Finding()
        self.progress.begin("looking for modes")
        steps, key = min(setup.steps, self.plan.trusted_steps), jr.fold_in(self.key, 2**30)
        return search(setup.system, state.policy, state.eta, steps, key, self.options.effort)

    def tempered(self, state: State) -> Trained:
        """Train at rising shares of `state.eta`, so that the modes part while paths still visit them all."""
        plan = self.plan._replace(training=self.plan.training._replace(solving=np.asarray(False)))
        early = self._replace(plan=plan, max_steps=tuning.STAGE_CHUNKS * plan.trainer.chunk, on_chunk=lambda _: None)
        eta, count = state.eta, int(tuning.STAGES * self.options.effort)
        for stage, share in enumerate(np.geomspace(tuning.FIRST_SHARE, 1, count + 1)[:-1]):
            early = early._replace(key=jr.fold_in(self.key, 2**29 + stage))
            trained = early.trained(state._replace(eta=float(share) * eta), f"tempering {stage + 1} of {count}")
            if trained.ending == "broken":
                return trained._replace(state=trained.state._replace(eta=eta))
            state = trained.state
        return self.trained(state._replace(eta=eta), "training again")
