"""The file format: a zip of NumPy arrays with a JSON header that says how they nest. Nothing is pickled."""

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


def _field_names(cls: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(cls)) if dataclasses.is_dataclass(cls) else cls._fields


def write(path: PathLike, kind: str, content: Any, types: Mapping[str, type]) -> None:
    """Write beside the target and then rename, so that a crash leaves the old file whole."""
    arrays: dict[str, Any] = {}
    names = {cls: name for name, cls in types.items()}

    def encode(node: Any) -> Any:
        if eqx.is_array(node):
            arrays[f"array{len(arrays)}"] = np.asarray(node)
            return {"array": f"array{len(arrays) - 1}"}
        if type(node) in names:
            return {
                "type": names[type(node)],
                "fields": {name: encode(getattr(node, name)) for name in _field_names(type(node))},
            }
        if isinstance(node, dict):
            return {"fields": {name: encode(value) for name, value in node.items()}}
        if isinstance(node, tuple | list):
            return [encode(item) for item in node]
        if node is None or isinstance(node, bool | int | float | str):
            return node
        raise ValueError(f"A {type(node).__name__} cannot be saved.")

    header = json.dumps({"format": "klbary_jax", "version": FORMAT_VERSION, "kind": kind, "content": encode(content)})
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike, kind: str, types: Mapping[str, type]) -> Any:
    damaged = ValueError(f"{path} is not a klbary_jax file, or it is truncated or damaged.")
    with open(path, "rb") as file:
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
        cls: Any = types[node["type"]]
        if not dataclasses.is_dataclass(cls):
            return cls(**fields)
        module = object.__new__(types[node["type"]])
        for name in _field_names(cls):
            object.__setattr__(module, name, fields[name])
        return module

    try:
        return decode(header["content"])
    except (KeyError, TypeError, AttributeError):
        raise damaged from None
