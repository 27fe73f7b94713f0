"""Users' functions as values: what one reads when it is frozen is what it computes ever after."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import Function, as_function, explained, is_traced, on_device
from .programs import Numbers, Program, Shapes

_PACKAGE = __name__.partition(".")[0]


def _shapes(arrays: Sequence[Any]) -> Shapes:
    return tuple(
        jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype, True)) for array in arrays
    )


class _Source(NamedTuple):
    """A callable pytree, as a function of its arrays."""

    structure: Any

    def __call__(self, leaves: Sequence[Any], *args: Any) -> Any:
        return jax.tree.unflatten(self.structure, leaves)(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        # A module pickles, but its structure does not.
        return _source_of, (jax.tree.unflatten(self.structure, [0] * self.structure.num_leaves),)


def _source_of(fn: Any) -> _Source:
    return _Source(jax.tree.structure(fn))


def _same(first: Numbers, second: Numbers) -> bool:
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    equal = lambda a, b: a is b or (not is_traced((a, b)) and np.array_equal(a, b, equal_nan=True))
    return len(ours) == len(theirs) and all(map(equal, ours, theirs))


class Frozen(eqx.Module):
    """A traced function. Its leaves are its own arrays, if it was a pytree, and the numbers that it read."""

    leaves: tuple[Array, ...]
    numbers: Numbers
    program: Program = eqx.field(static=True)

    def __call__(self, *args: Any) -> Array:
        args = tuple(jnp.asarray(arg) for arg in args)
        if [arg.shape for arg in args] == [arg.shape for arg in self.program.args]:
            return self.program(self.numbers, self.leaves, args)
        return self._at_other_shapes(args)

    def _at_other_shapes(self, args: tuple[Array, ...]) -> Array:
        """What the function itself would give, but with the numbers that it read then."""
        old = self.program
        old.lasting_name = None  # the function runs again, and a key covers only its first trace
        if (again := Program(old.source, old.leaves, old.args)) == old:
            now = again.take_numbers()
            if _same(now, self.numbers):
                return old.source(self.leaves, *args)
            other = Program(old.source, old.leaves, _shapes([arg.astype(float) for arg in args]))
            if _same(now, other.take_numbers()):
                return other(self.numbers, self.leaves, args)
        call = lambda *args: old(self.numbers, self.leaves, args)
        core = lambda shape, name: "(" + ",".join(f"{name}{axis}" for axis in range(len(shape))) + ")"
        inputs = ",".join(core(arg.shape, "n") for arg in old.args)
        return jnp.vectorize(call, signature=f"{inputs}->{core(jax.eval_shape(call, *old.args).shape, 'm')}")(*args)


def _nodes(structure: Any) -> list[type]:
    own = structure.node_data()
    return [*([] if own is None else [own[0]]), *(node for child in structure.children() for node in _nodes(child))]


def is_value(fn: Any) -> bool:
    """Whether it is built of the package's own classes alone, which read nothing but their fields."""
    plain = lambda node: node in (tuple, list, dict, type(None))
    ours = lambda node: node.__module__.partition(".")[0] == _PACKAGE and node is not Function
    return all(plain(node) or ours(node) for node in _nodes(jax.tree.structure(fn)))


def _is_ours(fn: Any) -> bool:
    """Whether it is one of the package's plain functions, such as a belief's default, which read nothing else."""
    plain = fn.plain if isinstance(fn, Function) else None
    return plain is not None and str(plain.__module__).partition(".")[0] == _PACKAGE and plain.__closure__ is None


@functools.lru_cache(maxsize=64)
def _our_trace(structure: Any, args: Shapes, mesh: Any) -> tuple[Numbers, Program]:
    """Its numbers are NumPy's, since a user may delete or donate a problem's own."""
    program = Program(_Source(structure), (), args)
    return jax.tree.map(np.array, program.take_numbers()), program


def freeze(fn: Any, name: str, signature: str, *args: Array) -> Callable[..., Any]:
    """Trace `fn` on arguments like `args`, unless it is a value already."""
    fn = as_function(fn, name)
    if is_value(fn):
        return fn
    leaves, structure = jax.tree.flatten(fn)
    with explained(name, signature):
        if _is_ours(fn):
            numbers, program = _our_trace(structure, _shapes(args), jax.sharding.get_abstract_mesh())
            return Frozen((), jax.tree.map(on_device, numbers), copy.copy(program))
        program = Program(_Source(structure), _shapes(leaves), _shapes(args))
    return Frozen(tuple(leaves), program.take_numbers(), program)


class Recording(eqx.Module):
    """The trace of a user's module, kept beside it so that its fields stay in reach of `tree_at` and `grad`."""

    numbers: Numbers
    program: Program = eqx.field(static=True)
    source: _Source = eqx.field(static=True)

    @staticmethod
    def of(module: Any, frozen: Any) -> "Recording":
        return Recording(frozen.numbers, frozen.program, _source_of(module))


def replayed(recordings: Sequence[Recording], fn: Any, arity: int) -> Any:
    """`fn` as it was recorded, with the arrays that it holds now; or itself, if it never was."""
    if recordings:
        leaves, structure = jax.tree.flatten(fn)
        for each in recordings:
            if each.source.structure == structure and (each.program.leaves, len(each.program.args)) == (
                _shapes(leaves),
                arity,
            ):
                return Frozen(tuple(leaves), each.numbers, each.program)
    return fn
