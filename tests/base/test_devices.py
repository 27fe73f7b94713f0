import json
import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax._base import compiled, devices, floats_that_fit, pseudo_inverse
from tests.cases import brownian, run_python

FOUR_CPUS = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
JOB = """
import json, sys, jax, jax.random as jr, numpy as np
if len(sys.argv) > 1:
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate"
    )
from tests.base.test_devices import job
print(json.dumps(job(jax.make_mesh((jax.device_count(),), ("paths",)))))
"""


def measure_afresh(monkeypatch):
    monkeypatch.setattr(devices, "_host_memory", devices._host_memory.__wrapped__)


def job(mesh):
    key, problem = jr.key(0), brownian(kb.Mean(equals=1.0))
    solution = kb.solve(problem, kb.LearnDrift(num_paths=512, num_steps=16), key=key, mesh=mesh)
    exact = kb.solve(problem, eta=[0.7])
    options = {"key": key, "num_paths": 512, "num_steps": 16, "mesh": mesh}
    paths, report = kb.sample(exact, **options), kb.diagnose(exact, **options)
    found = kb.reweight(np.linspace(-1, 1, 64), equals=0.3, mesh=mesh)
    numbers = (
        solution.eta[0],
        solution.divergence,
        jax.jit(kb.Paths.mean)(paths)[-1],
        report.raw.value[0],
        found.eta[0],
    )
    return [float(number) for number in numbers]


@pytest.fixture(scope="module")
def alone():
    return job(None)


@pytest.mark.slow
def test_four_devices_agree_with_one(alone):
    assert_allclose(json.loads(run_python(JOB, **FOUR_CPUS)), alone, atol=2e-4)


@pytest.mark.wide
def test_four_devices_under_set_mesh(alone):
    code = JOB.replace("print(", "jax.set_mesh(jax.make_mesh((4,), ('paths',)))\nprint(")
    assert_allclose(json.loads(run_python(code, **FOUR_CPUS)), alone, atol=2e-4)


@pytest.mark.parametrize(
    ("line", "file"), [("0::/a/b", "a/memory.max"), ("4:memory:/", "memory/memory.limit_in_bytes")]
)
def test_a_containers_limit_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("200000000\n")
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr("klbary_jax._base.devices._CGROUPS", tmp_path)
    measure_afresh(monkeypatch)
    monkeypatch.setattr("klbary_jax._base.devices._MEMBERSHIP", tmp_path / "own")
    with jax.default_device("cpu"), pytest.raises(ValueError, match="limit here is 0.1 GB"):
        kb.sample(brownian().average(), key=jr.key(0), num_paths=100_000, num_steps=500)


def test_the_memory_is_the_machines_own(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=80_000_000))
    measure_afresh(monkeypatch)
    with jax.default_device("cpu"):
        assert floats_that_fit() == 10_000_000


@pytest.mark.wide
def test_compiled_programs_are_dropped_before_the_maps_run_out(tmp_path):
    code = """
import pathlib, sys, jax, jax.random as jr, klbary_jax as kb
from klbary_jax._base import executables
count = lambda: pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")
model = kb.Problem([kb.Affine(0.0)], diffusion=1, x0=0, horizon=1).average()
draw = lambda n: kb.sample(model, key=jr.key(0), num_steps=n)
draw(2); first = count(); draw(3); each = count() - first
executables._MOST_MAPS = pathlib.Path(sys.argv[1])
executables._MOST_MAPS.write_text(str(int((first + 3 * each) / executables._FULLEST)))
print((max(draw(n) and count() for n in range(4, 16)) - first) / each)
"""
    assert float(run_python(code, tmp_path / "most", JAX_PLATFORMS="cpu")) < 7


@pytest.mark.wide
def test_two_processes_agree_with_one(alone):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with ThreadPoolExecutor() as pool:
        for output in pool.map(lambda rank: run_python(JOB, address, rank, JAX_PLATFORMS="cpu"), (0, 1)):
            assert_allclose(json.loads(output.splitlines()[-1]), alone, atol=2e-4)


def training_step(problem):
    from klbary_jax._problem import build
    from klbary_jax._solvers import Request
    from klbary_jax._solvers.neural.training import planning
    from klbary_jax._solvers.neural.training.loop import State, run_chunk

    options, key = kb.LearnValue()._options(build(problem).system), jr.key(0)
    system = build(problem).system
    pilot, steps = planning.fitting_pilot(options, system, key, planning.usual_steps(system))
    policy = planning.new_policy(options, system, pilot, key)
    trainer, setup, *_ = planning.plan_training(options, system, Request(), pilot, steps)
    state = State(policy, jnp.zeros(2), jnp.eye(2), trainer.begin(policy), jnp.asarray(0))
    return lambda problem: run_chunk(trainer, setup._replace(system=build(problem).system), state, key, jnp.asarray(1))


@pytest.mark.slow_cases("riccati", "training")
@pytest.mark.parametrize("work", ["riccati", "grid", "reweight", "training"])
def test_lowers_for_accelerators_at_full_precision(work):
    problem = brownian(kb.Mean(equals=0.5), x0=[0, 0], diffusion=[[1, 0], [0.5, 1]])

    def riccati(problem):
        solution = kb.solve(problem, throw=False)
        paths = kb.sample(solution, key=jr.key(0), num_steps=8, throw=False)
        return kb.log_density(solution, paths.ts, paths.xs[0], against=0)

    functions = {
        "riccati": riccati,
        "grid": lambda problem: kb.solve(problem, kb.FiniteDifference(), throw=False),
        "reweight": lambda problem: kb.reweight(jnp.outer(jnp.arange(9.0), problem.x0), equals=0, throw=False),
    }
    require_full_precision(functions[work] if work in functions else training_step(problem), problem)


def test_a_derivative_taken_later_keeps_full_precision():
    inverse = compiled(lambda matrix: pseudo_inverse(matrix).matrix)
    require_full_precision(jax.jacfwd(inverse), jnp.eye(8))


def test_a_statistic_of_paths_keeps_full_precision():
    def mean(xs):
        return kb.Paths(jnp.arange(2.0), xs, jnp.zeros(4)).mean(lambda path: path[0] @ path[1])

    require_full_precision(mean, jnp.ones((4, 2, 8)))


def require_full_precision(fn, argument):
    traced = jax.jit(fn).trace(argument)
    for platform in ("cuda", "tpu"):
        products = [
            line
            for line in traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
            if "stablehlo.dot_general" in line
        ]
        assert products and all("HIGHEST" in line for line in products)
