"""The training loop that both learners share: compiled chunks of updates, reviewed in Python."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from ...._base import compiled_over_paths, is_watched
from ..model.policy import LearnedPolicy
from .batches import Setup


class State(NamedTuple):
    policy: LearnedPolicy
    eta: Array
    covariance: Array
    ledger: Any  # what the trainer carries from one update to the next
    updates: Array


class Entry(NamedTuple):
    """One update's diagnostics, or those of many, stacked."""

    loss: Float[Array | np.ndarray, "*updates"]
    beliefs: Float[Array | np.ndarray, "*updates rows"]
    eta: Float[Array | np.ndarray, "*updates rows"]
    watched: Float[Array | np.ndarray, "*updates"]  # what the trainer judges progress by


class Trainer(eqx.Module):
    chunk: ClassVar[int]
    default_steps: ClassVar[int]

    @abc.abstractmethod
    def begin(self, policy: LearnedPolicy) -> Any: ...

    @abc.abstractmethod
    def update(self, setup: Setup, state: State, key: Array) -> tuple[State, Entry]: ...

    @abc.abstractmethod
    def review(self, setup: Setup, state: State, entries: Entry) -> tuple[State, bool]:
        """After each chunk: adjust the state, and say whether training has converged."""

    def polished(self, state: State) -> LearnedPolicy:
        """The policy, with anything else that training found for the sampler."""
        return state.policy


@compiled_over_paths
def run_chunk(trainer: Trainer, setup: Setup, state: State, key: Array, count: np.ndarray) -> tuple[State, Entry]:
    """`count` updates. One that is not finite is dropped, and its loss recorded as NaN."""
    arrays, rest = eqx.partition(state, eqx.is_array)

    def update(i: Array, carry: tuple[State, Entry]) -> tuple[State, Entry]:
        old, entries = carry
        new, entry = trainer.update(setup, eqx.combine(old, rest), jr.fold_in(key, old.updates))
        new = eqx.filter(new, eqx.is_array)
        sound = jnp.isfinite(entry.loss + sum(jnp.sum(leaf) for leaf in jax.tree.leaves((new.policy.network, new.eta))))
        new = jax.lax.cond(sound, lambda: new, lambda: old._replace(updates=new.updates))
        entry = entry._replace(loss=jnp.where(sound, entry.loss, jnp.nan))
        return new, jax.tree.map(lambda column, value: column.at[i].set(value), entries, entry)

    scalars, vectors = jnp.zeros(trainer.chunk), jnp.zeros((trainer.chunk, state.eta.size))
    arrays, entries = jax.lax.fori_loop(0, count, update, (arrays, Entry(scalars, vectors, vectors, scalars)))
    return eqx.combine(arrays, rest), entries


class Trained(NamedTuple):
    state: State
    entries: Entry
    ending: str  # "converged", "limit" or "broken"


class Progress:
    """One bar for a whole solve, which names its present stage."""

    def __init__(self, show: bool | None, name: str) -> None:
        if show is None:
            show = is_watched()
        self.name = name
        self.bar = tqdm(desc=name, unit=" updates", disable=not show or jax.process_index() > 0, leave=False)

    def begin(self, stage: str) -> None:
        self.bar.set_description(f"{self.name}, {stage}")

    def advance(self, updates: int, loss: float) -> None:
        self.bar.set_postfix(loss=f"{loss:.3g}", refresh=False)
        self.bar.update(updates)


def untrained(state: State) -> Trained:
    nothing = np.zeros((0, state.eta.size), state.eta.dtype)
    return Trained(state, Entry(np.zeros(0, nothing.dtype), nothing, nothing, np.zeros(0)), "limit")


def train(
    trainer: Trainer,
    setup: Setup,
    state: State,
    key: Array,
    max_steps: int,
    progress: Progress,
    on_chunk: Callable[[Trained], Any],
) -> Trained:
    trained, done = untrained(state), 0
    while done < max_steps and trained.ending == "limit":
        count = min(trainer.chunk, max_steps - done)
        state, fresh = run_chunk(trainer, setup, trained.state, key, np.asarray(count))
        fresh = Entry(*(np.asarray(column)[:count] for column in fresh))
        sound = np.isfinite(fresh.loss)
        if not sound.any():
            return trained._replace(ending="broken")
        entries = Entry(*(np.concatenate([old, new[sound]]) for old, new in zip(trained.entries, fresh, strict=True)))
        state, converged = trainer.review(setup, state, entries)
        trained, done = Trained(state, entries, "converged" if converged else "limit"), done + count
        progress.advance(count, float(entries.loss[-1]))
        on_chunk(trained)
    return trained
