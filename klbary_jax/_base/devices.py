"""The device that work goes to, its memory, and spreading paths over them."""

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import psutil
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def current_device() -> Any:
    """The device that `jax.default_device` names, or else this process's first."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def on_cpu() -> bool:
    """Whether work now goes to a CPU. Work-arounds for XLA's CPU backend apply only there."""
    return current_device().platform == "cpu"


def is_in_host_memory(array: Any) -> bool:
    """Whether NumPy can read an array where it lies: its own, or JAX's on the one CPU device that work goes to."""
    if isinstance(array, np.ndarray | np.generic | float | int):
        return True
    if isinstance(array, Tracer) or jnp.issubdtype(array.dtype, jax.dtypes.extended):
        return False
    device = current_device()
    return device.platform == "cpu" and array.sharding == jax.sharding.make_single_device_sharding(device)


def on_device(array: np.ndarray | np.generic) -> Array:
    """A NumPy array as JAX's, at once even under `jit`. Unlike `jnp.asarray`, this compiles nothing.

    The two may share their memory, so the array must not be one that a user can change.
    """
    with jax.core.eval_context():
        return jax.device_put(array)


def preferring_host() -> contextlib.AbstractContextManager[Any]:
    """Within this, work goes to the CPU unless the user has chosen a device.

    Its results are not committed to the CPU, so later work takes them to the accelerator.
    """
    if jax.config.values["jax_default_device"] is not None:
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves out the CPU
        return contextlib.nullcontext()


def device_memory(device: Any) -> int:
    """The bytes that JAX may use on an accelerator. It is zero for a device that does not tell, such as a CPU."""
    return (device.memory_stats() or {}).get("bytes_limit", 0)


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


@functools.cache
def _host_memory() -> float:
    return min(psutil.virtual_memory().total, _container_limit())


def floats_that_fit() -> float:
    """How many floats fill half of the memory, on all the devices of the kind that work now goes to."""
    memory = sum(device_memory(device) for device in jax.local_devices(backend=current_device().client))
    memory = memory or _host_memory()
    return memory * jax.process_count() / 2 / jnp.result_type(float).itemsize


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
