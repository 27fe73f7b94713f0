"""Saving a solution, and reading every released format."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _archive, _constraints, _fingerprint
from ._archive import record
from ._beliefs import Relative, replace
from ._inputs import as_function, is_traced
from ._jit import compiled
from ._problem import Problem, has_relative, is_relative, with_breaks
from ._results import NAMES, Status
from ._solution import History, Solution
from ._solvers.edge_maps import fit_maps
from ._solvers.features import Features, LearnedPolicy, UserNetwork, edges, segment_features
from ._solvers.finite_difference import GridPolicy
from ._solvers.frame import Frame
from ._solvers.networks import Network
from ._solvers.odes import Curve
from ._solvers.riccati import Form, RiccatiPolicy
from ._solvers.warp import Warp

# These names are the format. A change needs a new version and a migration.
_TYPES = {
    "history": record(History, "loss beliefs eta"),
    "relative": record(Relative, "shift scale deviations"),
    "riccati": record(RiccatiPolicy, "eta origin curve"),
    "curve": record(Curve, "remaining values slopes"),
    "form": record(Form, "constant linear square"),
    "grid": record(GridPolicy, "eta frame remaining table log_scale"),
    "frame": record(Frame, "warp horizon track root inverse_root sides"),
    "warp": record(Warp, "origin edges bounded"),
    "learned": record(LearnedPolicy, "eta features network remaining level learns_value"),
    "features": record(Features, "warp track whitener edge_scales", absent={"maps": None}),
    "network": record(
        Network, "first first_bias gain second second_bias from_first from_second linear square is_value"
    ),
    "user_network": record(UserNetwork, "module gain"),
}
_NUMBERS = ("eta", "divergence", "achieved", "error", "solver", "history")


@compiled
def _edges_at(problem: Problem, features: Features | None, ts: Array, xs: Array) -> dict[str, Array]:
    """The edges that a network sees, or all of the problem's."""
    read = (lambda t, x: edges(problem, t, x, None)) if features is None else functools.partial(features.edges, problem)
    _, running, segment = read(ts[0], xs[0])
    return {"values": jax.vmap(lambda t, x: read(t, x)[0])(ts, xs), "roles": jnp.asarray(2 * segment + running)}


def save(path: _archive.PathLike, solution: Solution) -> None:
    """Write a solution to one file, atomically, in place of any file already there."""
    if not isinstance(solution, Solution):
        raise ValueError("Call save(path, solution), with what `solve` returned. Experts go to `estimate.save`.")
    if is_traced(solution) or solution.divergence.ndim:
        raise ValueError("`solution` must be a single solution, outside jit, vmap and grad.")
    policy, status, fingerprint = solution._policy, solution._status, _fingerprint.take(solution)
    seen = (
        _edges_at(solution.problem, policy.features, *fingerprint["points"])
        if isinstance(policy, LearnedPolicy)
        else None
    )
    if isinstance(policy, LearnedPolicy) and isinstance(policy.network, UserNetwork):
        policy = replace(policy, network=replace(policy.network, module=jax.tree.leaves(policy.network.module)))
    content = {
        **{name: getattr(solution, name) for name in _NUMBERS},
        "status": [NAMES[int(status.code)], status.culprits, status.time],
        "policy": policy,
        "covariance": solution._covariance,
        "anchors": solution._anchors,
        "shifts": solution._shifts,
        "fingerprint": fingerprint,
        "edges": seen,
    }
    _archive.write(path, "a solution", content, _TYPES)


def _settled(problem: Problem, anchors: tuple[tuple[Relative, Array], ...]) -> Problem:
    leaves, structure = jax.tree.flatten(problem, is_leaf=is_relative)
    stated, saved = (jax.tree.leaves(list(filter(is_relative, leaves))), jax.tree.leaves([pair[0] for pair in anchors]))
    if len(stated) != len(saved) or not all(
        _fingerprint.agree(old[None], new[None]).all() for old, new in zip(saved, stated, strict=True)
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


def _with_edges(policy: Any, problem: Problem, points: tuple[Array, Array], saved: dict[str, Any]) -> Any:
    """Match the saved edges to the problem's own. In format 1 they also show a threshold that has moved."""
    given, wanted = jax.tree.map(np.asarray, _edges_at(problem, None, *points)), np.asarray(saved["values"])
    if _fingerprint.agree(wanted, given["values"][:, : wanted.shape[1]], 1e-4).all():
        return policy
    known = "roles" in saved
    allowed = (
        np.equal.outer(saved["roles"], given["roles"]) if known else np.ones((wanted.shape[1], given["roles"].size))
    )
    if (maps := fit_maps(wanted, given["values"], allowed, known)) is None:
        if not known:
            raise _fingerprint.differs("beliefs", "a threshold")
        raise ValueError(
            "The saved network reads the comparisons in `beliefs`. Write them as they were when it was saved."
        )
    if isinstance(policy, LearnedPolicy) and policy.features.edge_scales.size:
        return replace(policy, features=replace(policy.features, maps=maps))
    return policy


def _without_instants(policy: Any, segments: int) -> Any:
    """Format 1 kept dates that differ only by rounding apart, with a segment of no length between them."""
    remaining = np.asarray((policy.curve if isinstance(policy, RiccatiPolicy) else policy).remaining)
    if len(remaining) == segments:
        return policy
    kept = np.sort(np.argsort(-remaining.max(axis=1), kind="stable")[:segments])
    if isinstance(policy, RiccatiPolicy):
        return replace(policy, curve=jax.tree.map(lambda table: table[kept], policy.curve))
    if isinstance(policy, GridPolicy):
        return replace(
            policy, remaining=policy.remaining[kept], table=policy.table[kept], log_scale=policy.log_scale[kept]
        )
    network = policy.network
    if isinstance(network, Network):
        network = network.without_times(segment_features(np.setdiff1d(np.arange(len(remaining)), kept)))
    return replace(policy, network=network, remaining=policy.remaining[kept], level=policy.level[kept])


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
    problem, policy, (result, culprits, time) = with_breaks(problem), content["policy"], content["status"]
    if "fingerprint" in content:
        points, seen = content["fingerprint"]["points"], content["edges"]
        _fingerprint.check(content["fingerprint"], problem)
    else:
        points, seen = content["points"], {"values": content["probes"]["beliefs"][2]}
        _fingerprint.check_format_1(points, content["probes"], problem)
        policy = _without_instants(policy, len(_constraints.early_dates(problem)) + 1)
    policy = policy if seen is None else _with_edges(policy, problem, points, seen)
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
        _shifts=content.get("shifts"),
    )
