"""Describes the public surface. `python -m tests.surface` prints it, to record a release in tests/released."""

import dataclasses
import inspect
import json

import klbary_jax as kb
from klbary_jax.__main__ import _parser

# Users meet these as results, though no module lists them.
RETURNED = {
    "Estimate": kb.Report.__dataclass_fields__["raw"].type,
    "History": kb.Solution.__dataclass_fields__["history"].type.__args__[0],
}


def arguments(fn):
    """Each argument's name, kind and default."""
    plain = lambda value: repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"
    return [
        [each.name, each.kind.name, None if each.default is each.empty else plain(each.default)]
        for each in inspect.signature(fn).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]


def _class(cls):
    if cls is kb.RESULTS:
        return {"members": dict.fromkeys(cls._name_to_item)}
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    ours = [base for base in cls.__mro__ if base.__module__.startswith("klbary_jax")]
    names = {name for name in (*fields, *(name for base in ours for name in vars(base))) if not name.startswith("_")}
    methods = {name: getattr(cls, name) for name in names if inspect.isfunction(getattr(cls, name, None))}
    return {
        "arguments": arguments(cls.__new__ if issubclass(cls, tuple) else cls.__init__),
        "order": list(getattr(cls, "_fields", ())),
        "members": {name: arguments(methods[name]) if name in methods else None for name in sorted(names)},
    }


def _flags(parser):
    found = [flag for action in parser._actions for flag in action.option_strings or [action.dest]]
    for action in parser._actions:
        if isinstance(action.choices, dict):
            found += [f"{name} {flag}" for name, inner in action.choices.items() for flag in _flags(inner)]
    return found


def describe():
    named = dict(RETURNED)
    for prefix in ("", "estimate.", "models.", "smiles.", "plot."):
        module = getattr(kb, prefix[:-1]) if prefix else kb
        named |= {prefix + name: getattr(module, name) for name in module.__all__}
    surface = {
        name: _class(item) if inspect.isclass(item) else {"arguments": arguments(item)} for name, item in named.items()
    }
    return surface | {"command line": {"members": dict.fromkeys(_flags(_parser()))}}


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(item)}" for name, item in describe().items()) + "\n}")
