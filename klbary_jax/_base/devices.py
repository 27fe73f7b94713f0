"""The devices' memory, and spreading paths over them."""

import contextlib
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import psutil
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def on_cpu() -> bool:
    """Work-arounds for XLA's CPU backend apply only there."""
    return jax.default_backend() == "cpu"


def _container_limit() -> float:
    """The tightest limit on memory among the process's control groups and their parents, in bytes."""
    limits = [math.inf]
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, name = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((root / folder / name).read_text()))
    return min(limits)


def floats_that_fit() -> float:
    """In half of the memory."""
    devices = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    host = psutil.virtual_memory().total
    return (sum(devices) or min(host, _container_limit())) * jax.process_count() / 2 / jnp.result_type(float).itemsize


def require_memory(num_floats: float, what: str, remedy: str) -> None:
    """Refuse at once what would not fit."""
    if num_floats > (most := floats_that_fit()):
        size, limit = (count * jnp.result_type(float).itemsize / 1e9 for count in (num_floats, most))
        raise ValueError(f"{what} would take {size:,.1f} GB of memory; the limit here is {limit:,.1f} GB. {remedy}")


def split_paths(x: Array, mesh: Mesh | None) -> Array:
    """Spread the leading axis over all of a mesh's devices."""
    if mesh is None:
        return x
    if (current := jax.sharding.get_abstract_mesh()).axis_names:
        return jax.lax.with_sharding_constraint(x, PartitionSpec(current.axis_names))
    flat = Mesh(mesh.devices.reshape(-1), ("paths",))
    return jax.lax.with_sharding_constraint(x, NamedSharding(flat, PartitionSpec("paths")))
