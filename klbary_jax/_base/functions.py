"""Users' functions as pytrees, and errors that explain their usual mistakes."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


def outer_variables(fn: Any) -> dict[str, Any]:
    """The variables that a plain function reads from the scopes around it, modules aside."""
    found = {name: fn.__globals__[name] for name in fn.__code__.co_names if name in fn.__globals__}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


@dataclasses.dataclass(frozen=True)
class _Seen:
    values: dict[str, Any] = dataclasses.field(compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Seen, ({},)


class Function(eqx.Module):
    """A callable whose only leaves are arrays, so that plain `jax.jit` and `jax.vmap` accept it."""

    arrays: list[Any]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    seen: _Seen = eqx.field(static=True)  # its outer variables when it was given, to notice a loop's

    @property
    def plain(self) -> Any:
        """The function, if it is a plain one."""
        return self.rest[0] if len(self.rest) == 1 and inspect.isfunction(self.rest[0]) else None

    def __call__(self, *args: Any) -> Any:
        leaves = [other if array is None else array for array, other in zip(self.arrays, self.rest, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)(*args)


def as_function(fn: Any, name: str) -> Callable[..., Any]:
    if not callable(fn):
        raise ValueError(f"`{name}` must be a function, not {fn!r:.80}.")
    leaves, structure = jax.tree.flatten(fn)
    if all(eqx.is_array(leaf) for leaf in leaves):
        return fn
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return Function(arrays, rest, structure, _Seen(outer_variables(fn) if inspect.isfunction(fn) else {}))


@contextlib.contextmanager
def explained(name: str, signature: str) -> Iterator[None]:
    """Explain the usual mistakes in a user's function that is traced within."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"`{name}` cannot be traced by JAX. Write it with jax.numpy in place of NumPy or math, "
            "jnp.where in place of a Python `if`, and (a < x) & (x < b) in place of a < x < b."
        ) from error
    except (TypeError, IndexError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a jax.numpy function of {signature}, with each state shaped like x0. It raised: {error}"
        ) from error


def call_checked(fn: Callable[..., Any], name: str, signature: str, *args: Any) -> Array:
    with explained(name, signature):
        return jnp.asarray(fn(*args))


def callers_level() -> int:
    """For a warning: the level of the user's own frame."""
    frame, level, inner = inspect.currentframe(), 0, (__name__.partition(".")[0], "equinox", "contextlib")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    return level
