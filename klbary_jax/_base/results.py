"""How a solve ended, and the errors that report it."""

import functools
import itertools
import operator
import re
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .compiling import is_transforming
from .devices import is_in_host_memory, on_device
from .trees import concrete

T = TypeVar("T")


class RESULTS(eqx.Enumeration):
    """How a solve ended. `RESULTS[result]` is the message, with its remedy."""

    successful = ""
    infeasible = (
        "The beliefs are infeasible: no model within reach meets them (they may contradict each other, put mass "
        "where the model has none, or ask for what no noise moves). Move the targets, drop a belief, or make them soft "
        "with `uncertainty=`."
    )
    infinite_multiplier = (
        "A target lies on the edge of what is possible, so its multiplier is infinite. Move it inside, or state it as "
        "a Probability of 0 or 1, which conditions: no time below a level is no chance that the Minimum is."
    )
    few_effective_scenarios = (
        "The weights leave only a handful of effective scenarios, so the answer cannot be trusted. "
        "Use more scenarios or milder beliefs."
    )
    no_exponential_moment = (
        "A belief pushes into a tail so heavy that it has no exponential moment, so no optimum exists, and the answer "
        "depends on where the tail is cut. State the belief on the logarithm or on a probability."
    )
    singular_diffusion = (
        "The volatility stopped being finite, or paths passed the place where it vanishes, or experts differ where "
        "there is no noise. If `diffusion` takes a square root, bound the state, as with `lower=0`."
    )
    nonfinite_drift = (
        "A drift exploded or gave NaN. Check `experts` on the states that paths reach; if the drift is only "
        "stiff, raise `num_steps`."
    )
    nonfinite_belief = "A belief's function gave NaN or infinity. Check it on the states that paths reach."
    riccati_blow_up = (
        "The Riccati equation blew up: at this `eta` a quadratic belief has no exponential moment. "
        "Move `eta` towards zero."
    )
    not_converged = (
        "The solve has not converged; the best solution so far is kept. Raise `max_steps`; a learner can "
        "go on from it with `start=`."
    )
    inaccurate = (
        "The grid is too coarse for this problem, or a target is too far out for it. Raise the "
        "solver's `num_steps` and, for FiniteDifference, `num_points`; or use LearnDrift."
    )
    invalid_input = (
        "A traced input is not valid: `weights` must be non-negative and sum to 1, `horizon` positive and "
        "after every belief's date, `at_least` no more than `at_most`, `x0` within its bounds, and all numbers finite."
    )
    interrupted = "Training was interrupted. Pass this solution as `start=` to go on from it."
    imprecise = (
        "A target or the state lies so far from zero, against how much it moves, that rounding decides the answer. "
        "Measure it from a nearby level, or enable float64."
    )
    nearly_dependent = (
        "Some beliefs are so nearly the same that this precision cannot meet them all, as with a mean and a second "
        "moment far from zero. Drop one, centre them (`Variance` does), or enable float64."
    )
    unresolved_time = (
        "A drift, the volatility or a running belief changes with time faster than any grid found follows. Write its "
        "switches with jnp.where or jnp.searchsorted, and build the Problem outside jit."
    )
    lost_mode = (
        "The optimum seems to have a mode that the learner's paths do not visit, so the answer may be far off though "
        "its gap is small. Try more `effort`, another key or the other learner."
    )
    training_failed = (
        "The learner's training broke down, which says nothing against the experts or the beliefs. Try another key, "
        "more `num_paths` or the other learner; or solve for a milder target first, and pass that as `start=`."
    )
    empty_condition = (
        "A belief's condition, `given`, never holds: its probability is 0, or too small to resolve, or the target "
        "can be met only by ruling the condition out. Check the condition and the target."
    )
    too_few_steps = (
        "The time steps are too long for this model. Under jit or vmap they cannot be measured in advance, so pass a "
        "larger `num_steps`."
    )
    invalid_jump = (
        "One of the `jumps` has a rate that is negative or not finite, or it lands out of the bounds. Check its `rate` "
        "and its `effect` on the states that paths reach."
    )


# Saved files hold these names, so the order is free to change.
NAMES = (
    "successful",
    "infeasible",
    "infinite_multiplier",
    "few_effective_scenarios",
    "no_exponential_moment",
    "singular_diffusion",
    "nonfinite_drift",
    "nonfinite_belief",
    "riccati_blow_up",
    "not_converged",
    "inaccurate",
    "invalid_input",
    "interrupted",
    "imprecise",
    "nearly_dependent",
    "unresolved_time",
    "training_failed",
    "lost_mode",
    "empty_condition",
    "invalid_jump",
    "too_few_steps",
)


_Item: Any = type(RESULTS.successful)


class _Result(_Item):
    """An item of `RESULTS` that prints as its name. Equinox's own print as their messages, and success has none."""

    def __repr__(self) -> str:
        (number,) = jax.tree.leaves(self)
        if not isinstance(number, np.ndarray | jax.Array) or concrete(number) is None:
            return "RESULTS<traced>"
        names = np.array(NAMES)[np.argsort(_NUMBERS)][np.asarray(concrete(number))]
        return f"RESULTS{names.tolist()}" if names.ndim else f"RESULTS.{names}"


def _name_results() -> np.ndarray:
    """Make the items of `RESULTS` print as their names. Returns the number that equinox gave each of `NAMES`."""
    numbers = [jax.tree.leaves(getattr(RESULTS, name))[0] for name in NAMES]
    for name, number in zip(NAMES, numbers, strict=True):
        setattr(RESULTS, name, _Result(number, RESULTS))
    return np.array(numbers)


_NUMBERS = _name_results()


class SolveError(RuntimeError):
    """A solve failed. `.solution` holds what `throw=False` would have returned."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """Scenarios do not agree with their solution, or their time steps are too long. The message says which."""


class Interrupted(KeyboardInterrupt):
    """Training was stopped from the keyboard. `.solution` holds the model after the last whole chunk."""

    def __init__(self, solution: Any) -> None:
        super().__init__(RESULTS[RESULTS.interrupted])
        self.solution = solution


class Status(eqx.Module):
    """A result, with the beliefs at fault and the time of the fault (negative if it has none)."""

    code: Int[Array, ""]
    culprits: Bool[Array, " beliefs"]
    time: Float[Array, ""]

    @staticmethod
    def fine(num_beliefs: int) -> "Status":
        parts = np.zeros((), np.int32), np.zeros(num_beliefs, bool), np.full((), -1, jnp.result_type(float))
        return Status(*map(jnp.asarray if is_transforming() else on_device, parts))

    @property
    def _readable_code(self) -> Any:
        """In NumPy where that can read it, so that a question about it compiles nothing."""
        return np.asarray(self.code) if is_in_host_memory(self.code) else self.code

    @property
    def ok(self) -> Bool[Array, ""]:
        return self._readable_code == 0

    def has(self, *names: str) -> Bool[Array, ""]:
        return functools.reduce(operator.or_, (self._readable_code == NAMES.index(name) for name in names))

    @property
    def result(self) -> RESULTS:
        code = self._readable_code
        number = on_device(_NUMBERS[code]) if isinstance(code, np.ndarray) else jnp.asarray(_NUMBERS)[code]
        result: Any = _Result(number, RESULTS)
        return result

    def flag(self, name: str, when: ArrayLike, culprits: ArrayLike = False, time: ArrayLike | None = None) -> "Status":
        """Record a fault unless an earlier one stands."""
        take = self.ok & jnp.any(when)
        return Status(
            jnp.where(take, np.asarray(NAMES.index(name), self.code.dtype), self.code),
            # The first fault finds no culprits and no time, so there is nothing to clear.
            self.culprits if culprits is False else jnp.where(take, culprits, self.culprits),
            self.time if time is None else jnp.where(take, time, self.time).astype(self.time.dtype),
        )

    def then(self, other: "Status") -> "Status":
        take = self.ok & ~other.ok
        return Status(
            jnp.where(take, other.code, self.code),
            jnp.where(take, other.culprits, self.culprits),
            jnp.where(take, other.time, self.time),
        )

    def is_known(self, *names: str) -> bool:
        """Whether it is one of these for certain, which it is not while traced. This compiles nothing."""
        return (code := concrete(self.code)) is not None and NAMES[int(code)] in names

    def require_single(self) -> None:
        if self.code.ndim:
            raise ValueError("This is a batch of solutions; take one with jax.tree.map(lambda a: a[i], batch).")

    def describe(self, labels: Sequence[str], shifts: Any = None) -> str:
        self.require_single()
        parts = [RESULTS[getattr(RESULTS, NAMES[int(self.code)])]]
        at_fault = [label for label, bad in zip(labels, np.asarray(self.culprits), strict=True) if bad]
        if at_fault:
            parts.append(f"At fault: {listed(at_fault)}.")
        if not self.ok and (moved := _moved(labels, shifts)):
            parts.append(f"Some rows depend on each other, and their targets would have to move: {moved}.")
        if float(self.time) >= 0:
            parts.append(f"It happened at time t = {float(self.time):.4g}.")
        return " ".join(parts)


def listed(items: Sequence[str]) -> str:
    """The many rows of a histogram, a law or a path must not hide another belief."""
    belief = lambda item: re.split(r" (bin|knot) \d|, t = |, \d{4}-", item)[0]
    groups = [list(group) for _, group in itertools.groupby(items, belief)]
    return ", ".join(", ".join(group[:3]) + (f" and {len(group) - 3} more" if group[3:] else "") for group in groups)


def _moved(labels: Sequence[str], shifts: Any) -> str:
    pairs = () if shifts is None else zip(labels, np.asarray(shifts), strict=True)
    return listed([f"{label} by {shift:+.2g}" for label, shift in pairs if shift])


def notes_on(
    status: Status,
    labels: Sequence[str],
    shifts: Any,
    cut: Any = None,
    several_modes: Any = None,
    stands_in: Any = None,
) -> tuple[str, ...]:
    """What a solve assumed. `shifts` are the changes that it made to the targets, and `cut` marks heavy tails."""
    status.require_single()
    notes = []
    if moved := _moved(labels, shifts):
        notes.append(
            f"Some rows depend on each other, and their targets agree only up to rounding. They were moved: {moved}."
        )
    if cut is not None and (heavy := [label for label, is_cut in zip(labels, np.asarray(cut), strict=True) if is_cut]):
        notes.append(
            f"The tail that {', '.join(heavy)} pushes into is so heavy that in theory no optimum exists. This is the "
            "optimum with that tail cut, and it is the same for any cut from 6 to 10 standard deviations out."
        )
    if several_modes:
        notes.append(
            "The optimum may have several modes. A search found none that the learner's paths miss, but cannot rule "
            "one out. To check, solve again with more `effort` and compare the divergence."
        )
    if stands_in:
        notes.append(
            "No exact solver gave an answer that could be trusted, so MonteCarlo did, with a fixed key. It has "
            "scenarios and no drift. For a drift, pass a `key`, and a learner will solve the problem."
        )
    return tuple(notes) if status.ok else ()


def raise_on_failure(value: T, status: Status, labels: Sequence[str], shifts: Any = None) -> T:
    if (known := concrete((status, shifts))) is None:
        messages = [RESULTS[getattr(RESULTS, name)] for name in NAMES]
        return eqx.branched_error_if(value, ~status.ok, status.code, messages)
    if int(known[0].code):
        raise SolveError(known[0].describe(labels, known[1]), value)
    return value
