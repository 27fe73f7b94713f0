"""How the package compiles its own functions."""

import contextlib
import contextvars
import functools
import gc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
A = TypeVar("A")
T = TypeVar("T")

_ZERO = np.zeros((), np.float32)
# These halve XLA's time to compile for a CPU.
_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# YNNPACK's kernels are several times slower than XLA's own on a state's short axis.
_QUICK_OVER_PATHS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_COMPILERS = contextvars.ContextVar[ThreadPoolExecutor | None]("compilers", default=None)  # during a rehearsal
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_FULLEST = 0.6  # of the maps that are allowed, beyond which compiled programs are dropped
_TRACES: list[None] = []  # one for each function traced since the maps were last counted


@functools.cache
def _has_option(name: str, value: Any) -> bool:
    """Whether this backend and version take a CPU compiler option."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: -x, compiler_options={name: value})(_ZERO)
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
    return _jit(fn, _QUICK_TO_COMPILE)


def compiled_over_paths(fn: Callable[P, T]) -> Callable[P, T]:
    """Like `compiled`, for work that is all a loop over many paths."""
    return _jit(fn, _QUICK_TO_COMPILE | _QUICK_OVER_PATHS)


def optimised(fn: Callable[P, T]) -> Callable[P, T]:
    """Like `compiled_over_paths`, with full optimisation: slower to compile, and far quicker if the loop is light."""
    return _jit(fn, _QUICK_OVER_PATHS)


def _make_room() -> None:
    """Each compiled program keeps hundreds of memory maps, and Linux ends a process that has too many."""
    with contextlib.suppress(OSError, ValueError):
        if _MAPS.read_bytes().count(b"\n") > _FULLEST * int(_MOST_MAPS.read_text()):
            jax.clear_caches()
            _rehearsals.cache_clear()
            gc.collect()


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


def _jit(fn: Callable[P, T], options: dict[str, Any]) -> Callable[P, T]:
    @functools.wraps(fn)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        _TRACES.append(None)
        with settings():
            if jax.sharding.AxisType.Explicit not in jax.sharding.get_abstract_mesh().axis_types:
                return fn(*args, **kwargs)
            return _with_auto_axes(fn, args, kwargs)

    nested = eqx.filter_jit(precise)

    @functools.cache
    def outermost() -> Callable[P, T]:
        known: Any = {"compiler_options": {name: value for name, value in options.items() if _has_option(name, value)}}
        return eqx.filter_jit(precise, **known)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Only an outermost jit may carry compiler options.
        if _TRACES and _COMPILERS.get() is None:
            _TRACES.clear()
            _make_room()
        if is_transforming():
            return nested(*args, **kwargs)
        if (compilers := _COMPILERS.get()) is None:
            return outermost()(*args, **kwargs)
        lowered = cast(Any, outermost()).lower(*args, **kwargs)
        compilers.submit(jax.enable_x64(jax.config.values["jax_enable_x64"])(lambda: lowered.compile()))
        return lowered.postprocess(jax.tree.map(_blank, lowered.lowered.out_info))

    return call


def _blank(like: jax.ShapeDtypeStruct) -> Any:
    zeros = np.zeros(like.shape, like.dtype)
    return jax.lax.broadcast(zeros.dtype.type(0).item(), like.shape) if like.weak_type else zeros


@functools.lru_cache(maxsize=256)
def _rehearsals(*form: Any) -> list[None]:
    return []


def rehearse(fn: Callable[..., Any], *args: Any) -> None:
    """Before `fn(*args)`: compile each of its `compiled` calls in a thread, while the next one is traced.

    Here those calls return zeros, so `fn` must take its usual way on zeros, and have no other effects.
    """
    leaves, structure = jax.tree.flatten(args)
    form = ((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    if is_transforming() or jax.config.values["jax_disable_jit"] or (done := _rehearsals(fn, structure, *form)):
        return
    done.append(None)
    with ThreadPoolExecutor(2) as compilers:
        context = contextvars.copy_context()
        context.run(_COMPILERS.set, compilers)
        context.run(fn, *args)


def cached_by_structure(fn: Callable[[A], T]) -> Callable[[A], T]:
    """For a function of a pytree's structure and shapes alone: it is traced once for each, never compiled."""

    @functools.lru_cache(maxsize=256)
    def evaluate(structure: Any, shapes: tuple[Any, ...], x64: Any) -> T:
        with settings():
            return eqx.filter_eval_shape(fn, jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*s) for s in shapes]))

    @functools.wraps(fn)
    def call(tree: A) -> T:
        leaves, structure = jax.tree.flatten(tree)
        return evaluate(
            structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), jax.dtypes.canonicalize_dtype(float)
        )

    return call


def repeat(go_on: Callable[[T], Any], body: Callable[[T], T], state: T, traced: bool) -> T:
    """A while loop that stays in Python when it can, so that its stages compile apart and are reused."""
    if traced:
        return jax.lax.while_loop(go_on, body, state)
    while go_on(state):
        state = body(state)
    return state
