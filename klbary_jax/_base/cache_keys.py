"""Keys for compiled programs that stay valid from one process to the next.

A key is a digest of all that can change a program: this package's source, the libraries' versions, the device, JAX's
settings, and the arguments' structure. It is built only from values whose meaning is certain. Anything else, such as a
user's class or a closure, raises `Unkeyable`, and that program is not stored.
"""

import enum
import functools
import hashlib
import importlib.metadata
import inspect
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .devices import current_device

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = "jax", "jaxlib", "equinox", "optax", "diffrax", "optimistix", "lineax", "numpy", "scipy"
_VARIABLES = "XLA_", "EQX_", "TF_XLA_", "LIBTPU_", "PJRT_"  # prefixes of environment variables that compilers read
_PROCESSOR_FACTS = "vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part"
_ACCELERATOR_PACKAGES = "jax-cuda", "jax-rocm", "nvidia-", "libtpu"  # prefixes of their names
_DRIVER = Path("/proc/driver/nvidia/version")


class Unkeyable(Exception):
    """A value's meaning could differ in another process."""


def _source_digest() -> str:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in (paths := sorted(root.rglob("*.py"))):
        digest.update(f"{path.relative_to(root)}\0".encode() + path.read_bytes())
    return digest.hexdigest() if paths else ""


# Read on import, since the files may be edited while this process still runs their old code.
_SOURCE = _source_digest()


def _processor() -> Any:
    """Its model and instruction sets. Where the system does not list them, the machine's name stands in."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.node(), platform.processor()
    return sorted({line for line in lines if line.partition(":")[0].strip() in _PROCESSOR_FACTS})


def _accelerator_software() -> Any:
    """The driver and the libraries that compile and run an accelerator's programs, from pip or from the system."""
    try:
        driver = _DRIVER.read_text()
    except OSError:
        driver = None
    packages = set()
    for package in importlib.metadata.distributions():
        name = (package.name or "").lower().replace("_", "-")
        if name.startswith(_ACCELERATOR_PACKAGES):
            packages.add((name, package.version))
    # The system's toolkit is a link to a folder that is named for its version.
    toolkit = os.path.realpath(os.environ.get("CUDA_ROOT", "/usr/local/cuda"))
    return driver, sorted(packages), toolkit, os.environ.get("LD_LIBRARY_PATH")


@functools.cache
def _installation(device: Any) -> str:
    if not _SOURCE:
        raise Unkeyable("the package's source cannot be read")
    try:
        versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    except importlib.metadata.PackageNotFoundError as error:
        raise Unkeyable(error.name) from None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    hardware = platform.machine(), _processor(), cores, device.device_kind, device.id, device.client.platform_version
    software = None if device.platform == "cpu" else _accelerator_software()
    variables = sorted(item for item in os.environ.items() if item[0].startswith(_VARIABLES))
    return repr((_SOURCE, sys.version, versions, hardware, software, device.client.device_count(), variables))


def configuration() -> tuple[Any, ...]:
    """The present value of each of JAX's settings, those of context managers included."""
    return tuple(jax.config.values.values())


def _settings() -> list[tuple[str, str]]:
    # Where JAX keeps programs does not change them, and the device is known however it was chosen.
    ignored = "jax_compilation_cache", "jax_persistent_cache", "jax_default_device"
    return sorted((name, repr(value)) for name, value in jax.config.values.items() if not name.startswith(ignored))


def _name(item: Any) -> str:
    """Of a class or a function whose code the versions and the source digest cover."""
    name = f"{item.__module__}.{item.__qualname__}"
    if item.__module__.partition(".")[0] not in (_PACKAGE, "builtins", *_LIBRARIES) or "<" in name:
        raise Unkeyable(name)
    return name


def _describe(item: Any, named: dict[str, Any]) -> Any:
    """Plain data that is equal only for equal values. Objects with a `lasting_name` are also put into `named`."""
    if item is None or type(item) in (bool, int, float, str, bytes):
        return item
    if isinstance(item, type) or inspect.isfunction(item):
        return (_name(item),)
    kind = _name(type(item))
    if isinstance(item, jax.tree_util.PyTreeDef):
        return kind, _describe(item.node_data(), named), _describe(item.children(), named)
    if isinstance(item, tuple | list):
        return kind, [_describe(each, named) for each in item]
    if isinstance(item, dict):
        return kind, _describe(list(item.items()), named)
    if isinstance(item, np.dtype | enum.Enum) or kind.endswith(".KeyTy"):
        return kind, str(item)
    if kind.endswith("._Missing"):  # equinox's marker for a field that is not set
        return (kind,)
    if (name := getattr(item, "lasting_name", None)) is not None:
        named[name] = item
        return kind, name
    raise Unkeyable(kind)


def lasting_key(form: Any) -> tuple[str, dict[str, Any]]:
    """The key of a program of this form, and the traced functions that the form holds, by their names."""
    named: dict[str, Any] = {}
    text = repr((_installation(current_device()), _settings(), _describe(form, named)))
    return hashlib.sha256(text.encode()).hexdigest(), named
