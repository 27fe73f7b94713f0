"""Saving a solution. Functions cannot be saved, so their values at probe points stand in for them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _archive, _constraints, _dynamics
from ._beliefs import Relative, replace
from ._inputs import as_function, is_traced
from ._jit import compiled
from ._problem import Problem, has_relative, is_relative
from ._results import NAMES, Status
from ._solution import History, Solution
from ._solvers.features import Features, LearnedPolicy, UserNetwork, edges
from ._solvers.finite_difference import GridPolicy
from ._solvers.frame import Frame
from ._solvers.networks import Network
from ._solvers.odes import Curve
from ._solvers.riccati import Form, RiccatiPolicy
from ._solvers.warp import Warp

# The names and these classes' fields are the format. A change needs a new version and a migration.
_TYPES: dict[str, type] = {
    "history": History,
    "relative": Relative,
    "riccati": RiccatiPolicy,
    "curve": Curve,
    "form": Form,
    "grid": GridPolicy,
    "frame": Frame,
    "warp": Warp,
    "learned": LearnedPolicy,
    "features": Features,
    "network": Network,
    "user_network": UserNetwork,
}
_NUMBERS = ("eta", "divergence", "achieved", "error", "solver", "history")


@compiled
def _points(problem: Problem) -> tuple[Array, Array]:
    rng, x0 = np.random.default_rng(0), _dynamics.start(problem)
    ts = problem.horizon * rng.uniform(size=32).astype(x0.dtype)
    noise = (rng.standard_normal((32, x0.size)) * np.geomspace(0.05, 3, 32)[:, None]).astype(x0.dtype)
    return ts, jax.vmap(lambda t, z: x0 + _dynamics.sigma(problem, t, x0).times(z) * jnp.sqrt(problem.horizon))(
        ts, noise
    )


@compiled
def _probes(problem: Problem, ts: Array, xs: Array) -> dict[str, list[Array]]:
    """For each argument of the problem, arrays with a first axis over points."""

    def at(t: Array, x: Array) -> dict[str, list[Array]]:
        values = _constraints.running_values(problem, t, x), _constraints.dated_values(problem, None, x)
        # Edges show a threshold that has moved too little for any probe point to notice.
        return {
            "experts": _dynamics.expert_drifts(problem, t, x),
            "diffusion": [_dynamics.sigma(problem, t, x).matrix(x.size) @ jnp.cos(1.0 + jnp.arange(x.size))],
            "beliefs": [*values, edges(problem, t, x)[0]],
        }

    probes = jax.vmap(at)(ts, xs)
    ends = _constraints.dates(problem)[np.asarray(_constraints.layout(problem).segment, int)]
    probes["beliefs"] += [part[None] for part in (*_constraints.bounds(problem), ends)]
    return {"horizon": [problem.horizon[None]], "x0": [problem.x0[None]], "weights": [problem.weights[None]], **probes}


def _same(saved: Any, given: Any) -> bool:
    saved, given = np.asarray(saved, float), np.asarray(given, float)
    if saved.shape != given.shape:
        return False
    size = np.median(np.abs(np.nan_to_num(saved, posinf=0, neginf=0)), axis=0) if saved.size else 0
    slack = 1e-6 if len(saved) == 1 else 1e-4
    return bool(np.all(np.isclose(given, saved, rtol=slack, atol=slack * size, equal_nan=True)))


def save(path: _archive.PathLike, solution: Solution) -> None:
    """Write a solution to one file, atomically, in place of any file already there."""
    if not isinstance(solution, Solution):
        raise ValueError("Call save(path, solution), with what `solve` returned. Experts go to `estimate.save`.")
    if is_traced(solution) or solution.divergence.ndim:
        raise ValueError("`solution` must be a single solution, outside jit, vmap and grad.")
    policy, status, points = solution._policy, solution._status, _points(solution.problem)
    if isinstance(policy, LearnedPolicy) and isinstance(policy.network, UserNetwork):
        policy = replace(policy, network=replace(policy.network, module=jax.tree.leaves(policy.network.module)))
    content = {
        **{name: getattr(solution, name) for name in _NUMBERS},
        "status": [NAMES[int(status.code)], status.culprits, status.time],
        "policy": policy,
        "covariance": solution._covariance,
        "anchors": solution._anchors,
        "points": points,
        "probes": _probes(solution.problem, *points),
    }
    _archive.write(path, "a solution", content, _TYPES)


def _settled(problem: Problem, anchors: tuple[tuple[Relative, Array], ...]) -> Problem:
    leaves, structure = jax.tree.flatten(problem, is_leaf=is_relative)
    stated, saved = (jax.tree.leaves(list(filter(is_relative, leaves))), jax.tree.leaves([pair[0] for pair in anchors]))
    if len(stated) != len(saved) or not all(
        _same(old[None], new[None]) for old, new in zip(saved, stated, strict=True)
    ):
        raise ValueError("`problem` differs from the saved one in the Relative targets of its `beliefs`.")
    numbers = (pair[1] for pair in anchors)
    return jax.tree.unflatten(structure, [next(numbers) if is_relative(leaf) else leaf for leaf in leaves])


def _with_network(policy: LearnedPolicy, saved: Any, network: Any) -> LearnedPolicy:
    leaves, structure = jax.tree.flatten(None if network is None else as_function(network, "network"))
    if network is None or [leaf.shape for leaf in leaves] != [leaf.shape for leaf in saved.module]:
        raise ValueError("This solution was learned with your own network. Pass one of the same form as `network=`.")
    return eqx.tree_at(
        lambda policy: policy.network, policy, replace(saved, module=jax.tree.unflatten(structure, saved.module))
    )


def load(path: _archive.PathLike, problem: Problem, *, network: Callable[[Array], Any] | None = None) -> Solution:
    """Read a solution that `save` wrote.

    Args:
        path: The file.
        problem: The problem that was solved. It supplies the functions, and is checked against the file.
        network: If a learner was given its own network, one of the same form. Its weights are replaced.

    Raises:
        ValueError: If the file is damaged or of a newer format, or the problem differs from the saved one.
    """
    content = _archive.read(path, "a solution", _TYPES)
    if not isinstance(problem, Problem):
        raise ValueError(f"`problem` must be the Problem that was solved, not {type(problem).__name__}.")
    problem = _settled(problem, content["anchors"]) if has_relative(problem) else problem
    if content["probes"]["x0"][0].shape[1:] != problem.x0.shape:
        raise ValueError("`problem` differs from the saved one in `x0`.")
    probes = _probes(problem, *content["points"])
    for name in ("horizon", "x0", "weights", "experts", "diffusion", "beliefs"):
        saved, given = content["probes"][name], probes[name]
        if len(saved) != len(given) or not all(map(_same, saved, given)):
            raise ValueError(f"`problem` differs from the saved one in `{name}`.")
    policy, (result, culprits, time) = content["policy"], content["status"]
    if isinstance(policy, LearnedPolicy) and isinstance(policy.network, UserNetwork):
        policy = _with_network(policy, policy.network, network)
    status = Status(jnp.asarray(NAMES.index(result), jnp.int32), culprits, time)
    return Solution(
        problem=problem,
        **{name: content[name] for name in _NUMBERS},
        _status=status,
        _policy=policy,
        _covariance=content["covariance"],
        _anchors=content["anchors"],
    )
