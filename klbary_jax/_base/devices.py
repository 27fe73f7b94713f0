"""The devices' memory, and spreading paths over them."""

import os

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array


def require_memory(num_floats: float, what: str, remedy: str) -> None:
    """Refuse at once what would not fit in half of the memory."""
    devices = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34
    limit = (sum(devices) or host) * jax.process_count() / 2
    size = num_floats * jnp.result_type(float).itemsize
    if size > limit:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB of memory; the limit here is {limit / 1e9:,.1f} GB. {remedy}"
        )


def split_paths(x: Array, mesh: Mesh | None) -> Array:
    """Spread the leading axis over all of a mesh's devices."""
    if mesh is None:
        return x
    flat = Mesh(mesh.devices.reshape(-1), ("paths",))
    return jax.lax.with_sharding_constraint(x, NamedSharding(flat, PartitionSpec("paths")))
