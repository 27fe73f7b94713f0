"""A warning for functions made in a loop, which all see the loop's last value."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._base import Function, callers_level, outer_variables


def _functions(tree: Any) -> list[Function]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Function))
    return [node for node in nodes if isinstance(node, Function) and node.plain is not None]


def _equal(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(np.array_equal(first, second))
    except (TypeError, ValueError):
        return False


def _loop_variables(first: Any, second: Any, alike: Callable[[], bool]) -> list[str]:
    """The variables that two copies of one function share, if sharing them looks like a mistake."""
    one, other = first.plain, second.plain
    if one is other or one.__code__ is not other.__code__:
        return []
    cells = zip(one.__code__.co_freevars, one.__closure__ or (), other.__closure__ or (), strict=True)
    own = {name for name, cell, twin in cells if cell is not twin}
    shared = {name: value for name, value in outer_variables(one).items() if name not in own}
    before = first.seen.values, second.seen.values
    if moved := [name for name in shared if not _equal(before[0].get(name), before[1].get(name))]:
        return moved
    if own or one.__defaults__ or not shared or not alike():
        return []
    return sorted(shared, key=lambda name: (name not in one.__code__.co_freevars, callable(shared[name])))


def warn_of_loop_variables(given: Mapping[str, Any], alike: Callable[[str, str], bool]) -> None:
    """`given` holds the experts or the beliefs by name. `alike` tells whether two came out the same."""
    named = [(name, function) for name, tree in given.items() for function in _functions(tree)]
    named.sort(key=lambda pair: id(getattr(pair[1].plain, "__code__", None)))
    for (name, first), (other, second) in itertools.pairwise(named):
        if variables := _loop_variables(first, second, lambda name=name, other=other: alike(name, other)):
            k = variables[0]
            warnings.warn(
                f"`{name}` and `{other}` are the same function, reading the same {' and '.join(variables[:3])}. "
                "Functions made in a loop all see the loop's last value. Bind it as a default, "
                f"as in [lambda t, x, {k}={k}: ... for {k} in ...].",
                stacklevel=callers_level(),
            )
            return
