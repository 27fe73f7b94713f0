"""Saving a solution, and reading every released format."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import NAMES, Status, archive, as_function, is_traced, replace, schema
from .._beliefs import Relative, free_values, has_relative, is_relative
from .._gaussian import Chart, Coefficients, Kernel, QuadraticForm
from .._problem import Internals, Problem, Solution, build, internals, optimum
from .._solvers import (
    AtomPolicy,
    BarrierPolicy,
    Cells,
    Domain,
    Features,
    Frame,
    GridPolicy,
    HeldPolicy,
    HermiteInterpolant,
    KernelPolicy,
    LearnedPolicy,
    LevyPolicy,
    LogTransform,
    Network,
    NoDrift,
    Profiles,
    ProjectedPolicy,
    RecordPolicy,
    RiccatiPolicy,
    Sites,
    Transition,
    UserNetwork,
    WallAxes,
)
from .._system import Curvature, History
from . import fingerprint
from .edges import edges_at, with_edges
from .migrations import with_former_rows, with_former_sizes, without_instants

_NO_WALLS = {"axes": None, "carried": None, "record": None, "usual": None, "sites": None}
# The strings are the format, whatever the source calls things. A change needs a new version and a migration.
TYPES = {
    "no_drift": schema(NoDrift, "eta effective num_paths"),
    "history": schema(History, "loss beliefs eta"),
    "relative": schema(Relative, "shift scale deviations"),
    "riccati": schema(RiccatiPolicy, "eta origin curve"),
    "kernels": schema(KernelPolicy, "eta origin cells onward time_constants charts forms", centres="row_centres"),
    "cells": schema(Cells, "remaining lengths segments coefficients"),
    "coefficients": schema(Coefficients, "offset matrix covariance cost"),
    "kernel": schema(Kernel, "change offset covariance log_mass"),
    "chart": schema(Chart, "origin axes inverse"),
    "projected": schema(ProjectedPolicy, "eta gaussian outlook left table log_scale box segment"),
    "box": schema(Frame, "centre axes"),
    "outlook": schema(Transition, "matrix offset covariance"),
    "curve": schema(HermiteInterpolant, "remaining values slopes"),
    "form": schema(QuadraticForm, "constant linear", square="hessian"),
    "grid": schema(GridPolicy, "eta remaining table log_scale", frame="domain"),
    "atom": schema(AtomPolicy, "eta remaining table log_scale states logs tolerance", frame="domain"),
    "levy": schema(LevyPolicy, "eta remaining spacing starts track stills table log_scale atoms tolerance logarithmic"),
    "barrier": schema(BarrierPolicy, "eta clear passed level side"),
    "sites": schema(Sites, "found spacing limits"),
    "held": schema(HeldPolicy, "eta remaining table log_scale", frame="domain"),
    "records": schema(RecordPolicy, "eta remaining table log_scale levels rising heights span", frame="domain"),
    "frame": schema(
        Domain, "horizon track root inverse_root axes sites record", _NO_WALLS, sides="corners", warp="transform"
    ),
    "wall_axes": schema(WallAxes, "walled rooted bounds poles limits cores"),
    "warp": schema(LogTransform, "origin bounded", edges="boundary"),
    "learned": schema(
        LearnedPolicy,
        "eta features network remaining learns_value profiles bends",
        {"profiles": None, "bends": None},
        level="time_offset",
    ),
    "bends": schema(Curvature, "values directions"),
    "profiles": schema(Profiles, "axes origin remaining table", warp="transform"),
    "features": schema(Features, "track whitener edge_scales growth", {"maps": None, "growth": None}, warp="transform"),
    "network": schema(
        Network,
        "first first_bias gain second second_bias from_first from_second linear square is_value convex",
        {"convex": False},
    ),
    "user_network": schema(UserNetwork, "module gain"),
}
_NUMBERS = ("eta", "divergence", "achieved", "error", "solver", "history")


def save(path: archive.PathLike, solution: Solution) -> None:
    """Write a solution to one file, atomically, in place of any file already there."""
    if not isinstance(solution, Solution):
        raise ValueError("Call save(path, solution), with what `solve` returned. Experts go to `estimate.save`.")
    if is_traced(solution) or solution.divergence.ndim:
        raise ValueError("`solution` must be a single solution, outside jit, vmap and grad.")
    policy, status, whole = internals(solution).policy, internals(solution).status, optimum(solution).control
    prints = fingerprint.take(whole)
    seen = edges_at(whole.system, policy.features, *prints["points"]) if isinstance(policy, LearnedPolicy) else None
    if isinstance(policy, LearnedPolicy) and isinstance(policy.network, UserNetwork):
        policy = replace(policy, network=replace(policy.network, module=jax.tree.leaves(policy.network.module)))
    content = {
        **{name: getattr(solution, name) for name in _NUMBERS},
        "status": [NAMES[int(status.code)], status.culprits, status.time],
        "policy": policy,
        "covariance": internals(solution).covariance,
        "anchors": internals(solution).anchors,
        "shifts": internals(solution).shifts,
        "cut": internals(solution).cut,
        "several_modes": internals(solution).several_modes,
        "stands_in": internals(solution).stands_in,
        "free": [free_values(belief) for belief in solution.problem.beliefs],
        "ties": [getattr(belief, "ties", None) for belief in solution.problem.beliefs],
        "fingerprint": prints,
        "edges": seen,
    }
    archive.write(path, "a solution", content, TYPES)


def _resolved(problem: Problem, anchors: tuple[tuple[Relative, Array], ...]) -> Problem:
    leaves, structure = jax.tree.flatten(problem, is_leaf=is_relative)
    stated, saved = (jax.tree.leaves(list(filter(is_relative, leaves))), jax.tree.leaves([pair[0] for pair in anchors]))
    if len(stated) != len(saved) or not all(
        fingerprint.agree(old[None], new[None]).all() for old, new in zip(saved, stated, strict=True)
    ):
        raise ValueError("`problem` differs from the saved one in the Relative targets of its `beliefs`.")
    numbers = (pair[1] for pair in anchors)
    return jax.tree.unflatten(structure, [next(numbers) if is_relative(leaf) else leaf for leaf in leaves])


def _with_free_values(problem: Problem, saved: Any) -> Problem:
    stated = [sorted(free_values(belief)) for belief in problem.beliefs]
    if not any(stated):
        return problem
    if stated != list(map(sorted, saved)):
        raise fingerprint.differs("beliefs", "what they leave free")
    return replace(problem, beliefs=tuple(replace(b, **free) for b, free in zip(problem.beliefs, saved, strict=True)))


def _with_ties(problem: Problem, saved: Any) -> Problem:
    if len(saved) != len(problem.beliefs):
        return problem
    pairs = zip(problem.beliefs, saved, strict=True)
    return replace(problem, beliefs=tuple(each if ties is None else replace(each, ties=ties) for each, ties in pairs))


def _with_network(policy: LearnedPolicy, saved: Any, network: Any) -> LearnedPolicy:
    leaves, structure = jax.tree.flatten(None if network is None else as_function(network, "network"))
    if network is None or [leaf.shape for leaf in leaves] != [leaf.shape for leaf in saved.module]:
        raise ValueError("This solution was learned with your own network. Pass one of the same form as `network=`.")
    return eqx.tree_at(
        lambda policy: policy.network, policy, replace(saved, module=jax.tree.unflatten(structure, saved.module))
    )


def load(path: archive.PathLike, problem: Problem, *, network: Callable[[Array], Any] | None = None) -> Solution:
    """Read a solution that `save` wrote.

    Args:
        path: The file.
        problem: The problem that was solved. It supplies the functions, and is checked against the file.
        network: If a learner was given its own network, one of the same form. Its weights are replaced.

    Raises:
        ValueError: If the file is damaged or of a newer format, or the problem differs from the saved one.
    """
    content = archive.read(path, "a solution", TYPES)
    if not isinstance(problem, Problem):
        raise ValueError(f"`problem` must be the Problem that was solved, not {type(problem).__name__}.")
    problem = _resolved(problem, content["anchors"]) if has_relative(problem) else problem
    try:
        return _restored(content, problem, network)
    except ValueError:
        resized = with_former_sizes(problem)
        for former in (resized, with_former_rows(resized)):
            with contextlib.suppress(ValueError):
                return _restored(content, former, network)
        raise


def _restored(content: dict[str, Any], problem: Problem, network: Any) -> Solution:
    problem = _with_ties(problem, content.get("ties", ()))
    system, stated = build(_with_free_values(problem, content.get("free", ())))
    policy, (result, culprits, time) = content["policy"], content["status"]
    if "fingerprint" in content:
        points, seen = content["fingerprint"]["points"], content["edges"]
        fingerprint.check(content["fingerprint"], system)
    else:
        points, seen = content["points"], {"values": content["probes"]["beliefs"][2]}
        fingerprint.check_format_1(points, content["probes"], system)
        policy = without_instants(policy, system.timeline.segments)
    policy = policy if seen is None else with_edges(policy, system, points, seen)
    if isinstance(policy, LearnedPolicy) and isinstance(policy.network, UserNetwork):
        policy = _with_network(policy, policy.network, network)
    status = Status(jnp.asarray(NAMES.index(result), jnp.int32), culprits, time)
    shifts, cut, several_modes = map(content.get, ("shifts", "cut", "several_modes"))
    inner = Internals(
        status, policy, content["covariance"], shifts, content["anchors"], cut, several_modes, content.get("stands_in")
    )
    return Solution(stated, **{name: content[name] for name in _NUMBERS}, _internals=inner)
