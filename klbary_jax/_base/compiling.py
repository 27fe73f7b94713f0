"""How the package compiles its own functions: under fixed settings, and through the cache of executables."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .devices import on_cpu
from .effort import ONE_THREAD, QUICK_OVER_PATHS, QUICK_TO_COMPILE, UNOPTIMISED
from .executables import Options, is_on_one_device, make_room, remembered, run_compiled, split

P = ParamSpec("P")
A = TypeVar("A")
T = TypeVar("T")

_ZERO = np.zeros((), np.float32)
_TRACES: list[None] = []  # one for each function traced since the memory maps were last counted


def _are_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: -x, compiler_options=options)(_ZERO)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _has_options(*options: tuple[str, Any]) -> bool:
    """Whether this version of XLA takes all these options. It is asked only while work goes to a CPU."""
    return remembered("options", options, lambda: _are_accepted(dict(options)))


def _known_options(options: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    """Each question compiles a program, so the first is about all the options that the package ever uses."""
    every = (QUICK_TO_COMPILE | QUICK_OVER_PATHS | UNOPTIMISED).items()
    return tuple(pair for pair in options.items() if _has_options(*every) or _has_options(pair))


def is_transforming() -> bool:
    """Whether this runs under `jit`, `vmap`, `grad` or the like."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def is_staging() -> bool:
    """Whether this runs under `jit`, where even a result computed from constants is traced."""
    return is_transforming() and isinstance(jax.lax.neg(_ZERO), jax.core.Tracer)


@contextlib.contextmanager
def settings() -> Iterator[None]:
    """A TPU's default of bfloat16 products would spoil log densities, and strict promotion refuses booleans."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """`filter_jit` under the package's own settings, for work that takes longer to compile than to run."""
    return _jit(fn, QUICK_TO_COMPILE, UNOPTIMISED)


def compiled_for_once(fn: Callable[P, T]) -> Callable[P, T]:
    """Like `compiled`, but never optimised: for the pilots and checks that a solve runs about once."""
    return _jit(fn, QUICK_TO_COMPILE | QUICK_OVER_PATHS | UNOPTIMISED)


def compiled_to_repeat(fn: Callable[P, T]) -> Callable[P, T]:
    """Like `compiled`, for the work that a search repeats, which is worth optimising even if one call is light."""
    return _jit(fn, QUICK_TO_COMPILE)


def compiled_over_paths(fn: Callable[P, T]) -> Callable[P, T]:
    """Like `compiled`, for work that is all a loop over many paths."""
    return _jit(fn, QUICK_TO_COMPILE | QUICK_OVER_PATHS)


def optimised(fn: Callable[P, T]) -> Callable[P, T]:
    """Like `compiled_over_paths`, with full optimisation: slower to compile, and far quicker if the loop is light."""
    return _jit(fn, QUICK_OVER_PATHS)


def optimised_on_one_thread(fn: Callable[P, T]) -> Callable[P, T]:
    """Like `optimised`, for a loop whose operations are too short to be worth handing to other threads."""
    return _jit(fn, QUICK_OVER_PATHS | ONE_THREAD)


def in_stages(fn: Callable[P, T]) -> Callable[P, T]:
    """For a function that only calls `compiled` stages. It runs in Python, so that problems share those stages, but
    as one program under `jit`, `vmap` or `grad`."""
    whole = compiled(fn)
    return functools.wraps(fn)(lambda *args, **kwargs: (whole if is_transforming() else fn)(*args, **kwargs))  # pyright: ignore


def _with_auto_axes(fn: Callable[..., T], args: Any, kwargs: Any) -> T:
    """Under `jax.set_mesh`, each operation would need its sharding spelled out. Leave that to the compiler."""
    arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
    others = []

    def on_arrays(arrays: Any) -> Any:
        args, kwargs = eqx.combine(arrays, rest)
        found, other = eqx.partition(fn(*args, **kwargs), eqx.is_array)
        others.append(other)
        return found

    return eqx.combine(jax.sharding.auto_axes(on_arrays, out_sharding=jax.sharding.PartitionSpec())(arrays), others[0])


def _jit(fn: Callable[P, T], options: dict[str, Any], if_light: dict[str, Any] | None = None) -> Callable[P, T]:
    @functools.wraps(fn)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        _TRACES.append(None)
        with settings():
            if jax.sharding.AxisType.Explicit not in jax.sharding.get_abstract_mesh().axis_types:
                return fn(*args, **kwargs)
            return _with_auto_axes(fn, args, kwargs)

    nested = eqx.filter_jit(precise)

    @functools.cache
    def accepted(is_cpu: bool) -> Options:
        """The options are tuned for a CPU, and other devices keep XLA's defaults."""
        if not is_cpu:
            return Options(usual=(), if_light=())
        return Options(usual=_known_options(options), if_light=_known_options(if_light or {}))

    @functools.cache
    def outermost(is_cpu: bool) -> Callable[P, T]:
        known: Any = {"compiler_options": dict(accepted(is_cpu).usual)}
        return eqx.filter_jit(precise, **known)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Only an outermost jit may carry compiler options.
        transforming = is_transforming()
        if not (transforming or _is_debugging()):
            arguments = split((args, kwargs))
            if is_on_one_device(arguments):
                return run_compiled(precise, accepted(on_cpu()), arguments)
        if _TRACES:
            _TRACES.clear()
            make_room()
        return nested(*args, **kwargs) if transforming else outermost(on_cpu())(*args, **kwargs)

    return call


def _is_debugging() -> bool:
    return any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))


def cached_by_structure(fn: Callable[[A], T]) -> Callable[[A], T]:
    """For a function of a pytree's structure and shapes alone: it is traced once for each, never compiled."""

    @functools.lru_cache(maxsize=1024)
    def evaluate(structure: Any, shapes: tuple[Any, ...], x64: Any) -> T:
        blank = lambda: jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in shapes])
        with settings():
            name = f"{fn.__module__}.{fn.__qualname__}"
            return remembered(name, (structure, shapes), lambda: eqx.filter_eval_shape(fn, blank()))

    @functools.wraps(fn)
    def call(tree: A) -> T:
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return evaluate(structure, shapes, jax.dtypes.canonicalize_dtype(float))

    return call


def repeat(go_on: Callable[[T], Any], body: Callable[[T], T], state: T, traced: bool) -> T:
    """A while loop that stays in Python when it can, so that its stages compile apart and are reused."""
    if traced:
        return jax.lax.while_loop(go_on, body, state)
    while go_on(state):
        state = body(state)
    return state
