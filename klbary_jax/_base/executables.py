"""Compiled programs, kept in memory and between runs, so that a known form is neither traced nor compiled again.

A call's *form* is its function with the structure, the shapes and the static parts of its arguments. With
`KLBARY_CACHE_CHECK=1`, each program that is read from disk is lowered again, and a difference is an error.
"""

import contextlib
import copyreg
import functools
import gc
import hashlib
import io
import os
import pickle
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from . import cache_folder
from .cache_keys import Unkeyable, configuration, lasting_key
from .device_sizes import sizes
from .devices import current_device
from .effort import is_light
from .waiting import doing

T = TypeVar("T")

_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_FULLEST = 0.6  # of the memory maps that are allowed, beyond which compiled programs are dropped


class Options(NamedTuple):
    """The compiler's, as pairs of a name and a value."""

    usual: tuple[tuple[str, Any], ...]
    if_light: tuple[tuple[str, Any], ...]  # these override them in a program that has little to compute


class _Executable(NamedTuple):
    run: jax.stages.Compiled  # from the arguments' arrays to the result's
    structure: Any  # of the result
    others: list[Any]  # its leaves, with `None` for each array


_LOADED: dict[Any, _Executable] = {}


def make_room() -> None:
    """Each compiled program keeps hundreds of memory maps, and Linux ends a process that has too many."""
    with contextlib.suppress(OSError, ValueError):
        if _MAPS.read_bytes().count(b"\n") > _FULLEST * int(_MOST_MAPS.read_text()):
            _LOADED.clear()
            jax.clear_caches()
            gc.collect()


class Split(NamedTuple):
    """A pytree as its arrays and the rest."""

    arrays: list[Any]
    structure: Any
    others: list[Any]  # its leaves, with `None` for each array


def split(tree: Any) -> Split:
    leaves, structure = jax.tree.flatten(tree)
    others = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    return Split([leaf for leaf, other in zip(leaves, others, strict=True) if other is None], structure, others)


def _uncommitted(array: Any) -> Any:
    """What to trace for an array. One that is committed to its device would commit every later call's results."""
    if isinstance(array, jax.Array) and array.committed:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=jax.typeof(array).weak_type)
    return array


def _joined(arrays: Any, structure: Any, others: list[Any]) -> Any:
    rest = iter(arrays)
    return jax.tree.unflatten(structure, [next(rest) if leaf is None else leaf for leaf in others])


class _Pickler(pickle.Pickler):
    """A traced function in a result is one of the arguments', and is stored by its name."""

    def persistent_id(self, obj: Any) -> str | None:
        return None if isinstance(obj, type) else getattr(obj, "lasting_name", None)


def _keep(place: Path, key: str, value: Any) -> None:
    _Pickler(buffer := io.BytesIO()).dump(value)
    cache_folder.write(place, key, zlib.compress(buffer.getvalue(), 1))


def _kept(place: Path, key: str, named: dict[str, Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, pid: Any) -> Any:
            return named[pid]

    content = cache_folder.read(place, key)
    return None if content is None else Unpickler(io.BytesIO(zlib.decompress(content))).load()


def _entry(form: Any) -> tuple[Path, str, dict[str, Any]] | None:
    """Where a form is kept, unless the cache is off or the form has no certain key."""
    with contextlib.suppress(Unkeyable):
        return None if (place := cache_folder.folder()) is None else (place, *lasting_key(form))
    return None


@contextlib.contextmanager
def _at_worst_a_miss() -> Iterator[None]:
    """No list of errors is complete: a backend may refuse an entry, or not serialise at all, in its own way."""
    with contextlib.suppress(Exception):
        yield


def _require_same(kept: Any, fresh: Any, name: str) -> None:
    if kept != fresh:
        raise RuntimeError(f"The cache holds a stale program for {name}. Set KLBARY_CACHE=off, and please report this.")


def _is_checking() -> bool:
    return not cache_folder.means_off(os.environ.get("KLBARY_CACHE_CHECK") or "off")


def remembered(name: str, form: Any, compute: Callable[[], T]) -> T:
    """Plain data that follows from a form alone, from the cache if it is there."""
    found = None
    if (entry := _entry((name, form))) is not None:
        with _at_worst_a_miss():
            found = _kept(*entry)
    if found is None:
        found = (compute(),)
        if (entry := _entry((name, form))) is not None:
            with _at_worst_a_miss():
                _keep(*entry[:2], found)
    elif _is_checking():
        _require_same(found[0], compute(), name)
    return found[0]


@functools.cache
def _link_lapack(platform: str) -> None:
    """jaxlib finds LAPACK only as it lowers a call to it. A loaded program that calls it earlier would crash.

    This runs once for each `platform` that work goes to, since lowering for an accelerator does not link the CPU's.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def _serialised(run: jax.stages.Compiled) -> bytes:
    """Newer JAX knows the usual layout by its identity, so that must be pickled as a name and not as a copy."""
    kind = type(getattr(jax.typeof(0.0), "layout", None))
    if kind.__name__ == "AutoLayoutSingleton":
        copyreg.pickle(kind, lambda _: "AutoLayout")
    return serialize_executable.serialize(run)[0]


def _digest(text: str) -> str:
    """Of a lowered program's `main`, with each function that it calls named by its own digest.

    JAX lowers equal functions as one only if it traced them as one, which depends on what its caches still hold.
    """
    parts = re.split(r"^  func\.func \w+ (@[^(]+)", text.removesuffix("}\n"), flags=re.MULTILINE)
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))

    @functools.cache
    def of(name: str) -> str:
        called = lambda match: of(match[0]) if match[0] in bodies else match[0]
        return hashlib.sha256(re.sub(r'@(?:"[^"]*"|[\w.$-]+)', called, bodies[name]).encode()).hexdigest()

    return of("@main") if "@main" in bodies else hashlib.sha256(text.encode()).hexdigest()


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> tuple[jax.stages.Compiled, bool]:
    """The program, and whether it may be stored. One from JAX's own cache serialises without its machine code."""
    events: list[str] = []
    listen = lambda event, **_: events.append(event)
    jax.monitoring.register_event_listener(listen)
    try:
        return lowered.compile(options), "/jax/compilation_cache/cache_hits" not in events
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _build(fn: Callable[..., Any], options: Options, form: Any, arguments: Split) -> _Executable:
    arrays, structure, others = arguments
    result = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = _joined(arrays, structure, others)
        found, *rest = split(fn(*args, **kwargs))
        result[:] = rest
        return found

    flat.__name__ = fn.__name__
    examples = list(map(_uncommitted, arrays))
    trace = jax.jit(flat).trace
    make_room()
    found, digest = None, None
    if (entry := _entry(form)) is not None:
        with _at_worst_a_miss():
            if (kept := _kept(*entry)) is not None:
                device = current_device()
                _link_lapack(device.platform)
                code, count, skeleton, rest, digest = kept
                trees = jax.tree.structure(((0,) * len(arrays), {})), jax.tree.structure([0] * count)
                run = serialize_executable.deserialize_and_load(
                    code, *trees, backend=device.client, execution_devices=[device]
                )
                found = _Executable(run, jax.tree.structure(skeleton), rest)
    if found is not None:
        if _is_checking():
            fresh_digest = _digest(trace(*examples).lower().as_text())
            _require_same((digest, found.structure), (fresh_digest, result[0]), fn.__name__)
        return found
    with doing(f"compiling {fn.__name__.strip('_').replace('_', ' ')}"):
        traced = trace(*examples)
        lowered = traced.lower()
        light = options.if_light and is_light(traced.jaxpr.jaxpr)
        run, fresh = _compile(lowered, dict(options.usual + (options.if_light if light else ())))
        found = _Executable(run, *result)
    # The key is taken again, since tracing may show that a function depends on more than its program.
    if fresh and entry is not None and _entry(form) is not None and "_python_" not in (text := lowered.as_text()):
        with _at_worst_a_miss():
            # A tree's structure does not survive pickling, but a tree with that structure does.
            skeleton = jax.tree.unflatten(found.structure, [0] * len(found.others))
            code, count = _serialised(found.run), sum(leaf is None for leaf in found.others)
            _keep(*entry[:2], (code, count, skeleton, found.others, _digest(text)))
    return found


def is_on_one_device(arguments: Split) -> bool:
    """Whether a call is plain enough to be compiled ahead of time: on the current device, with no mesh."""
    if jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(isinstance(each, jax.sharding.Mesh) for each in arguments.others if each is not None):
        return False
    # An array that is not committed to its device follows the work.
    committed = [each for each in arguments.arrays if getattr(each, "committed", False)]
    return all(each.sharding == jax.sharding.make_single_device_sharding(current_device()) for each in committed)


def run_compiled(fn: Callable[..., T], options: Options, arguments: Split) -> T:
    """`fn` of a split `(args, kwargs)`, with its arrays traced and all else static, as under `equinox.filter_jit`."""
    arrays, structure, others = arguments
    shapes = tuple([(each.shape, each.dtype, getattr(each, "weak_type", False)) for each in arrays])
    static = tuple([None if each is None else (type(each), each) for each in others])
    form = fn.__module__, fn.__qualname__, tuple(options), sizes(), structure, shapes, static
    key = fn, form, configuration()
    found = _LOADED.get(key)
    if found is None:
        found = _LOADED[key] = _build(fn, options, form, arguments)
    return _joined(found.run(*arrays), found.structure, found.others)
