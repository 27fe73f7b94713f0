"""The file format: a zip of NumPy arrays with a JSON header that says how they nest. Nothing is pickled."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .replacing import replacing

FORMAT_VERSION = 4
PathLike = str | os.PathLike[str]


class Schema(NamedTuple):
    """How one class is saved. Files hold the names in `fields`, whatever the source calls the class or its own."""

    cls: type
    fields: Mapping[str, str]  # each name in the file, with the attribute that holds it
    absent: Mapping[str, Any] = {}  # attributes that a file may lack, with what they are then


def schema(cls: type, names: str, absent: Mapping[str, Any] | None = None, **renamed: str) -> Schema:
    return Schema(cls, {name: name for name in names.split()} | renamed, absent or {})


def write(path: PathLike, kind: str, content: Any, types: Mapping[str, Schema]) -> None:
    """Save `content`, whose classes are among `types`. A crash leaves the old file whole."""
    arrays: dict[str, Any] = {}
    names = {each.cls: name for name, each in types.items()}

    def encode(node: Any) -> Any:
        if eqx.is_array(node):
            arrays[f"array{len(arrays)}"] = np.asarray(node)
            return {"array": f"array{len(arrays) - 1}"}
        if type(node) in names:
            fields = types[names[type(node)]].fields
            return {
                "type": names[type(node)],
                "fields": {name: encode(getattr(node, at)) for name, at in fields.items()},
            }
        if isinstance(node, dict):
            return {"fields": {name: encode(value) for name, value in node.items()}}
        if isinstance(node, tuple | list):
            return [encode(item) for item in node]
        if node is None or isinstance(node, bool | int | float | str):
            return node
        raise ValueError(f"A {type(node).__name__} cannot be saved.")

    header = json.dumps({"format": "klbary_jax", "version": FORMAT_VERSION, "kind": kind, "content": encode(content)})
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def read(path: PathLike, kind: str, types: Mapping[str, Schema]) -> Any:
    damaged = ValueError(f"{path} is not a klbary_jax file, or it is truncated or damaged.")
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(arrays["header"].tobytes())
            version, found = int(header["version"]), header["kind"]
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            KeyError,
            TypeError,
            NotImplementedError,
        ):
            raise damaged from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this klbary_jax reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if found != kind:
        raise ValueError(
            f"{path} holds {found}, not {kind}. `load` reads a solution, and `estimate.load` reads experts."
        )

    def decode(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(decode, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            array = arrays[node["array"]]
            return jnp.asarray(array, float if array.dtype.kind == "f" else None)
        fields = {name: decode(value) for name, value in node["fields"].items()}
        if "type" not in node:
            return fields
        cls, known, absent = types[node["type"]]
        held = {**absent, **{known[name]: value for name, value in fields.items()}}
        if not dataclasses.is_dataclass(cls):
            return cls(**held)
        module = object.__new__(cls)
        for field in dataclasses.fields(cls):
            object.__setattr__(module, field.name, held[field.name])
        return module

    try:
        return decode(header["content"])
    except (KeyError, TypeError, AttributeError):
        raise damaged from None
