"""A function's traced program, with its numbers lifted out, so that only its form decides what is compiled."""

import enum
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
from jaxtyping import Array

from .._base import on_device, settings
from .derivatives import bind_with_derivatives
from .indices import check_indices
from .jaxprs import is_float, opened

Shapes = tuple[jax.ShapeDtypeStruct, ...]

# These take a Python integer as it is, though it stands for an amount rather than an index.
_TAKE_AMOUNTS = frozenset({"_where", "clip"})
_EXACT_INTEGERS = 2**24


class Numbers(NamedTuple):
    """What a function read when it was traced."""

    scalars: Array
    tables: tuple[Array, ...]
    captured: tuple[Array, ...]  # values that an outer `grad`, `jit` or `vmap` was tracing


class _Steps(NamedTuple):
    constvars: Any
    invars: Any
    eqns: Any
    outvars: Any


def _is_amount(equation: Any, atom: Any) -> bool:
    """Whether an operand, or with no `equation` an output, is a number that could be edited."""
    aval: Any = atom.aval
    if not isinstance(atom, Literal) or aval.shape:
        return False
    if is_float(atom):
        return True
    if aval.dtype.kind != "i" or abs(int(atom.val)) >= _EXACT_INTEGERS:
        return False
    if equation is None or equation.primitive.name == "convert_element_type":
        return equation is None or is_float(equation.outvars[0])
    return equation.primitive.name == "jit" and equation.params["name"] in _TAKE_AMOUNTS


def _atoms(jaxpr: Any) -> Iterator[tuple[Any, Any]]:
    yield from ((equation, atom) for equation in jaxpr.eqns for atom in equation.invars)
    yield from ((None, atom) for atom in jaxpr.outvars)


def _branches(equation: Any) -> list[Any]:
    """The inner programs whose numbers are lifted too: those of `lax.cond`, `lax.switch` and `jnp.piecewise`."""
    name, params = equation.primitive.name, equation.params
    if name == "cond" and params.get("branches_platforms") is None:
        return list(params["branches"])
    return [params["jaxpr"]] if name == "jit" and params["name"] == "_piecewise" else []


def _amounts(program: Any) -> list[Any]:
    """Its editable numbers: its own in order, and then those of each branch."""
    jaxpr = opened(program)[0]
    own = [atom.val for equation, atom in _atoms(jaxpr) if _is_amount(equation, atom)]
    return own + [number for step in jaxpr.eqns for branch in _branches(step) for number in _amounts(branch)]


def _evaluate(jaxpr: Any, inputs: Sequence[Any], scalars: Sequence[Array]) -> list[Any]:
    """Run a program on its constants and arguments, with `scalars` in place of its `_amounts`."""
    values, own = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True)), iter(scalars)
    used = sum(_is_amount(equation, atom) for equation, atom in _atoms(jaxpr))

    def read(equation: Any, atom: Any) -> Any:
        if _is_amount(equation, atom):
            return next(own).astype(atom.aval.dtype)
        return atom.val if isinstance(atom, Literal) else values[atom]

    def run(branch: Any, scalars: Sequence[Array], *operands: Any) -> list[Any]:
        inner, constants = opened(branch)
        return _evaluate(inner, [*constants, *operands], scalars)

    for equation in jaxpr.eqns:
        operands, branches = [read(equation, atom) for atom in equation.invars], []
        for branch in _branches(equation):
            first, used = used, used + len(_amounts(branch))
            branches.append(functools.partial(run, branch, scalars[first:used]))
        if not branches:
            outputs = bind_with_derivatives(equation, operands)
        elif equation.primitive.name == "cond":
            outputs = jax.lax.switch(operands[0], branches, *operands[1:])
        else:
            outputs = branches[0](*operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(None, atom) for atom in jaxpr.outvars]


@functools.cache
def _own_primitives() -> frozenset[Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    return frozenset(item for module in modules for item in vars(module).values() if isinstance(item, Primitive))


def _is_certain(item: Any) -> bool:
    """Whether `_describe` tells all that this computes. It cannot see into a user's derivative rule or primitive."""
    if isinstance(item, ClosedJaxpr | Jaxpr):
        steps = opened(item)[0].eqns
        known = all(step.primitive in _own_primitives() and step.primitive.name != "custom_vjp_call" for step in steps)
        return known and all(_is_certain(value) for step in steps for value in step.params.values())
    if isinstance(item, tuple | list):
        return all(map(_is_certain, item))
    if (rule := getattr(item, "debug_info", None)) is not None:
        return (rule.func_filename or "").startswith(jax.__path__[0])
    return isinstance(item, enum.Enum) or type(item).__module__.partition(".")[0] in (
        "builtins",
        "jax",
        "jaxlib",
        "numpy",
    )


def _describe(item: Any, unnamed: list[Any], lifted: bool = False) -> Any:
    """Plain data that is equal for equal programs. What can only be told apart by `==` goes to `unnamed`."""
    if isinstance(item, ClosedJaxpr | Jaxpr):
        item, constants = opened(item)
        outputs = (variable for equation in item.eqns for variable in equation.outvars)
        names = {variable: i for i, variable in enumerate([*item.constvars, *item.invars, *outputs])}
        literal = lambda step, atom: (str(atom.aval), lifted and _is_amount(step, atom) or _describe(atom.val, unnamed))
        return (
            [str(variable.aval) for variable in names],
            [(step.primitive.name, _describe_parameters(step, unnamed, lifted)) for step in item.eqns],
            [literal(step, atom) if isinstance(atom, Literal) else names[atom] for step, atom in _atoms(item)],
            [] if lifted else _describe(constants, unnamed),
        )
    if isinstance(item, tuple | list):
        return [_describe(each, unnamed) for each in item]
    if hasattr(item, "dtype") and hasattr(item, "shape") and not isinstance(item, type | jax.core.ShapedArray):
        keyed = jnp.issubdtype(item.dtype, jax.dtypes.prng_key)
        with jax.core.eval_context():
            data = np.asarray(jax.random.key_data(item) if keyed else item)
        return str(item.dtype), item.shape, hashlib.sha256(data.tobytes()).hexdigest()
    if (rule := getattr(item, "debug_info", None)) is not None:
        # A custom derivative's rule is wrapped anew at each trace.
        return rule.func_src_info
    if isinstance(item, jax.sharding.Mesh) and item.empty:  # each of jax.numpy's jitted functions carries one
        return None
    if type(item).__module__.startswith("jax._src.numpy.") and (own := getattr(item, "params", None)) is not None:
        # Newer JAX keeps some of jax.numpy, such as searchsorted, as one operation that holds its own parameters.
        return type(item).__name__, _describe(sorted(own.items()), unnamed)
    if callable(item) or " at 0x" in repr(item):
        unnamed.append(None if getattr(item, "__module__", "").startswith("jax._src.custom_") else item)
        return type(item).__name__
    return repr(item)


def _describe_parameters(equation: Any, unnamed: list[Any], lifted: bool) -> Any:
    if lifted and (branches := _branches(equation)):
        return [(_describe(branch, unnamed, True), _describe(opened(branch)[1], unnamed)) for branch in branches]
    return _describe(sorted(equation.params.items()), unnamed)


class Program:
    """A traced function less its numbers. Two of one form are equal, so they share compiled code.

    `source(leaves, *args)` is kept only to trace it again: for arguments of other shapes, and after pickling.
    """

    def __init__(self, source: Callable[..., Any], leaves: Shapes, args: Shapes) -> None:
        self.source, self.leaves, self.args = source, leaves, args
        with settings():
            # A new lambda each time, since JAX would answer for the same function from its cache.
            closed = jax.make_jaxpr(lambda leaves, *args: jnp.asarray(source(leaves, *args)))(leaves, *args)
        check_indices(closed)
        # Without its constants: while one lives, JAX gives it again for an array that has since been changed.
        self._jaxpr = _Steps(*(getattr(closed.jaxpr, field) for field in _Steps._fields))
        self._roles, tables, captured = [], [], []
        for variable, constant in zip(closed.jaxpr.constvars, closed.consts, strict=True):
            if isinstance(constant, jax.core.Tracer):
                self._roles.append("captured")
                captured.append(jnp.asarray(constant, variable.aval.dtype))
            elif is_float(variable):
                self._roles.append("table")
                tables.append(np.array(constant))
            else:
                self._roles.append(constant if isinstance(constant, jax.Array) else np.array(constant))
        scalars = on_device(np.array(_amounts(closed), jax.dtypes.canonicalize_dtype(float)))
        self._numbers: Numbers | None = Numbers(scalars, tuple(map(on_device, tables)), tuple(captured))
        self._unnamed: list[Any] = []
        form = _describe(closed.jaxpr, self._unnamed, lifted=True), _describe(self._roles, self._unnamed)
        self.digest = hashlib.sha256(repr(form).encode()).hexdigest()
        # What other processes know it by. `None` if the digest may not cover all that it computes.
        self.lasting_name = self.digest if not self._unnamed and _is_certain(closed) else None

    def take_numbers(self) -> Numbers:
        """Hand over the numbers of the trace, which must not stay behind in JAX's caches."""
        numbers, self._numbers = self._numbers, None
        assert numbers is not None
        return numbers

    def __call__(self, numbers: Numbers, leaves: Sequence[Any], args: Sequence[Any]) -> Array:
        jaxpr = self._jaxpr
        # What was a constant in the user's code is no parameter.
        scalars, tables = jax.lax.stop_gradient((numbers.scalars, numbers.tables))
        sources = {"table": iter(tables), "captured": iter(numbers.captured)}
        given = [*(next(sources[role]) if isinstance(role, str) else role for role in self._roles), *leaves, *args]
        cast = lambda value, atom: jnp.asarray(value, atom.aval.dtype) if is_float(atom) else value
        inputs = [cast(value, var) for var, value in zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True)]
        return jnp.asarray(_evaluate(jaxpr, inputs, jnp.unstack(scalars) if scalars.size else ())[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self.digest, self._unnamed) == (other.digest, other._unnamed)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<program {self.digest[:8]}>"

    def __copy__(self) -> "Program":
        twin = object.__new__(Program)
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: Any) -> "Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _retraced, (self.source, self.leaves, self.args, self.digest)


def _retraced(source: Callable[..., Any], leaves: Shapes, args: Shapes, digest: str) -> Program:
    program = Program(source, leaves, args)
    program.take_numbers()
    if program.digest != digest:
        raise ValueError("A function of this Problem has changed its form since it was pickled. Build it again.")
    return program
