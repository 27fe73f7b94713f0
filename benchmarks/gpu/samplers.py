"""Ours and its rivals, on one task: Euler's rule in float32 for the paper's average drift in each coordinate.

Each takes the shape of the states and the number of steps. It returns a function that draws the paths from zero to time
1, waits for the device, and gives their ends.
"""

import functools
import math
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax
import numpy as np

import klbary_jax as kb
from benchmarks.common import average_drift

PULL = average_drift(0.0, 1.0) - average_drift(0.0, 0.0)  # the drift's slope in x
_THREADS = 256  # in a block


def _drift(t, x, args=None):
    return average_drift(t, x, jnp.sin)


def ours(shape, steps):
    model = kb.Problem([lambda t, x: _drift(t, x)], diffusion=1.0, x0=np.zeros(shape[1]), horizon=1.0).average()
    options = {"num_paths": shape[0], "num_steps": steps, "grid": "even", "save_at": [1.0], "scheme": diffrax.Euler()}
    return lambda: kb.sample(model, key=jr.key(0), **options).xs


def plain_scan(shape, steps):
    dt = 1 / steps

    @jax.jit
    def draw(key):
        def step(x, number):
            noise = jr.normal(jr.fold_in(key, number), shape)
            return x + _drift(number * dt, x) * dt + math.sqrt(dt) * noise, None

        return jax.lax.scan(step, jnp.zeros(shape), jnp.arange(steps))[0]

    return functools.partial(draw, jr.key(0))


def batched_diffeqsolve(shape, steps):
    """All the paths are one state, so that a step derives one key and not one for each path."""
    identity = lineax.IdentityLinearOperator(jax.ShapeDtypeStruct(shape, jnp.float32))

    @jax.jit
    def draw(key):
        noise = diffrax.ControlTerm(lambda t, x, args: identity, diffrax.UnsafeBrownianPath(shape, key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(_drift), noise)
        x0 = jnp.zeros(shape)
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / steps, x0, adjoint=diffrax.ForwardMode()).ys[0]

    return functools.partial(draw, jr.key(0))


def pytorch(shape, steps):
    """The whole loop is one CUDA graph. On a CPU it is run as it stands."""
    import torch

    device = "cpu" if jax.default_backend() == "cpu" else "cuda"
    x = torch.zeros(shape, device=device)
    noise = torch.empty_like(x)
    dt = 1 / steps

    def loop(count=steps):
        x.zero_()
        for number in range(count):
            x.add_(average_drift(number * dt, x, math.sin), alpha=dt)
            x.add_(noise.normal_(), alpha=math.sqrt(dt))
        return x

    if device == "cpu":
        return loop
    loop(count=1)  # loads the kernels, which must not happen during the capture
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        loop()

    def replay():
        graph.replay()
        torch.cuda.synchronize()
        return x

    # The graph writes to `noise`, so that must live as long as the function does.
    replay.noise = noise
    return replay


def fused_kernel(shape, steps):
    import cupy

    kernel = cupy.RawKernel(Path(__file__).with_name("euler.cu").read_text(), "euler")
    ends = cupy.empty(shape, np.float32)
    forcing = cupy.asarray(average_drift(np.arange(steps) / steps, 0.0), np.float32)
    arguments = ends, np.uint32(ends.size), forcing, np.float32(PULL), np.int32(steps)

    def draw():
        kernel((math.ceil(ends.size / _THREADS),), (_THREADS,), arguments)
        cupy.cuda.Device().synchronize()
        return ends

    return draw
