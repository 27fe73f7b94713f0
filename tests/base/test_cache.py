import os
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import klbary_jax as kb
from klbary_jax._base import cache_folder, cache_keys, compiled, executables, waiting
from klbary_jax._tracing import freeze
from tests.cases import compilations, near, run_python


def keep_jax_programs_in(place):
    jax.config.update("jax_compilation_cache_dir", place)
    compilation_cache.reset_cache()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("KLBARY_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("KLBARY_CACHE_CHECK", raising=False)
    monkeypatch.setattr(executables, "_LOADED", {})
    # A program that an earlier run left in JAX's own cache would not be stored in ours.
    usual = jax.config.jax_compilation_cache_dir
    keep_jax_programs_in(None)
    yield tmp_path / "cache"
    keep_jax_programs_in(usual)


@compiled
def slope(fn, x):
    return jax.grad(fn)(x)


def afresh(fn, x=2.0):
    """The slope as a new process would find it, and whether it had to compile."""
    x = np.asarray(x, jnp.result_type(float))
    frozen = freeze(fn, "f", "(x)", x)
    executables._LOADED.clear()
    with compilations() as seen:
        found = float(slope(frozen, x))
    return found, any("slope" in about["fun_name"] for about in seen)


def cubic(a):
    return lambda x: a * x**3


def test_a_known_form_with_other_numbers_is_not_compiled_again(folder):
    assert [afresh(cubic(1.0)), afresh(cubic(0.5))] == [(12, True), (6, False)]
    assert folder.stat().st_mode & 0o077 == 0


def test_a_loaded_program_gives_ordinary_arrays(folder):
    afresh(cubic(1.0))
    executables._LOADED.clear()
    found = slope(freeze(cubic(1.0), "f", "(x)", np.float32(2)), np.asarray(2, np.float32))
    assert jax.typeof(found) == jax.typeof(jnp.zeros((), found.dtype))
    assert jax.jit(jax.hessian(lambda x: x**3))(found) == 72


@pytest.mark.parametrize(
    "form",
    [
        lambda a: lambda x: jax.lax.cond(x > 1, lambda x: a * x, lambda x: 7.0 * x, x),
        lambda a: lambda x: jnp.piecewise(x, [x > 1], [lambda x: a * x, lambda x: 7.0 * x]),
        lambda a: lambda x: jnp.sum(np.array([a, 0.0]) * x),
    ],
)
def test_numbers_in_branches_and_tables_are_arguments(folder, form):
    assert [afresh(form(3.0)), afresh(form(5.0))] == [(3, True), (5, False)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.where(x > 0, x, 0.1 * x) + jnp.clip(x, 0, 1) + jnp.maximum(x, 0) + jnp.abs(x),
        lambda x: jnp.interp(x, np.arange(4.0), np.arange(4.0) ** 2) + jnp.polyval(np.ones(3), x),
        lambda x: jax.nn.relu(x) + jax.nn.softplus(x) + jax.nn.sigmoid(x) + jax.nn.gelu(x),
        lambda x: jax.nn.logsumexp(x * np.arange(3.0)) + jax.scipy.stats.norm.cdf(x) + jax.scipy.special.log_ndtr(x),
        lambda x: jnp.linalg.norm(jnp.ones(3).at[0].set(x)) + jnp.sort(x * np.arange(3.0))[1] + jnp.mod(x, 3),
        lambda x: jnp.linalg.solve(jnp.eye(2) + x, jnp.ones(2)) @ jnp.linalg.cholesky(jnp.eye(2) + x)[0],
        lambda x: jax.lax.scan(lambda y, a: (a * y, None), x, np.ones(3))[0],
    ],
)
def test_everyday_functions_are_stored(folder, fn):
    (first, _), (second, compiling) = afresh(fn), afresh(fn)
    assert first == second == near(float(jax.grad(fn)(2.0)), rel=1e-5)
    assert not compiling


@pytest.mark.slow
def test_all_that_is_not_an_argument_is_in_the_key(folder):
    looped = lambda a: lambda x: jax.lax.fori_loop(0, 2, lambda i, y: a * y, x)
    picked = lambda i: lambda x: jnp.stack([x, 3 * x])[np.array([i])].sum()
    forms = [lambda x: x**2, lambda x: x**3, looped(2.0), looped(3.0), picked(0), picked(1)]
    assert [afresh(fn)[0] for fn in forms * 2] == [4, 12, 4, 9, 1, 3] * 2


def test_a_users_derivative_rule_is_not_stored(folder):
    def with_rule(factor):
        fn = jax.custom_jvp(lambda x: x * x)
        fn.defjvp(lambda xs, ts: (xs[0] * xs[0], factor * ts[0]))
        return fn

    afresh(with_rule(3.0))
    assert afresh(with_rule(5.0)) == (5, True)


def test_precision_settings_and_source_are_in_the_key(folder, monkeypatch):
    afresh(cubic(1.0))
    with jax.enable_x64(True):
        assert afresh(cubic(1 + 1e-12)) == (near(12 + 12e-12, abs=1e-14), True)
    with jax.threefry_partitionable(False):
        assert afresh(cubic(1.0))[1]
    assert not afresh(cubic(1.0))[1]
    monkeypatch.setattr(cache_keys, "_SOURCE", "edited")
    monkeypatch.setattr(cache_keys, "_installation", cache_keys._installation.__wrapped__)
    assert afresh(cubic(1.0))[1]


def test_an_accelerators_driver_and_libraries_are_in_the_key(tmp_path, monkeypatch):
    client = SimpleNamespace(platform_version="cuda 13000", device_count=lambda: 1)
    card = SimpleNamespace(platform="gpu", device_kind="card", id=0, client=client)
    driver = tmp_path / "driver"
    monkeypatch.setattr(cache_keys, "_DRIVER", driver)
    keys = []
    for driver_version, library_version in [("580", "13.0"), ("581", "13.0"), ("581", "13.1"), ("580", "13.0")]:
        driver.write_text(driver_version)
        library = SimpleNamespace(name="nvidia_cublas", version=library_version)
        monkeypatch.setattr("importlib.metadata.distributions", lambda library=library: [library])
        keys.append(cache_keys._installation.__wrapped__(card))
    assert len(set(keys)) == 3
    assert keys[0] == keys[3]


@pytest.mark.slow
def test_programs_are_kept_for_a_default_device_and_run_there(folder):
    code = """
import jax, jax.numpy as jnp
from klbary_jax._base import compiled
from tests.cases import compilations
def factor(x): return jnp.linalg.cholesky(x)
factor, x = compiled(factor), 4 * jnp.eye(2)
with compilations() as seen:
    for device in jax.devices()[::-1]:
        with jax.default_device(device):
            factor(jax.device_put(x, device))
            found = factor(x)
        assert found.devices() == {device} and not found.committed and found[0, 0] == 2
print(sum("factor" in about["fun_name"] for about in seen))
"""
    assert [int(run_python(code, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2")) for _ in range(2)] == [2, 0]


def test_the_checking_mode_finds_a_stale_entry(folder, monkeypatch):
    factor = [2.0]
    scaled = compiled(lambda x: factor[0] * x)
    scaled(np.float32(1))
    monkeypatch.setenv("KLBARY_CACHE_CHECK", "1")
    executables._LOADED.clear()
    assert scaled(np.float32(1)) == 2
    factor[0] = 3.0
    executables._LOADED.clear()
    with pytest.raises(RuntimeError, match="stale program"):
        scaled(np.float32(1))


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-9] + bytes(9)])
def test_a_damaged_entry_is_replaced(folder, damage):
    afresh(cubic(1.0))
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert [afresh(cubic(1.0)), afresh(cubic(1.0))] == [(12, True), (12, False)]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
@pytest.mark.filterwarnings("ignore:Compiled programs will not be kept")
@pytest.mark.parametrize("opened", [lambda folder: [folder], lambda folder: folder.iterdir()])
def test_what_others_can_write_to_is_not_read(folder, opened):
    afresh(cubic(1.0))
    for path in opened(folder):
        path.chmod(0o777)
    assert afresh(cubic(1.0)) == (12, True)


@pytest.mark.parametrize("setting", ["off", "0", "False", "no", " None "])
def test_it_can_be_turned_off(folder, monkeypatch, setting):
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("KLBARY_CACHE", setting)
    assert [afresh(cubic(1.0)), afresh(cubic(1.0))] == [(12, True)] * 2
    assert not list(folder.parent.iterdir())


@pytest.mark.parametrize(("setting", "name"), [("1", "usual"), ("True", "usual"), ("", "usual"), ("~/own", "own")])
def test_a_yes_means_the_usual_folder_and_a_tilde_the_home(home, monkeypatch, setting, name):
    monkeypatch.setattr(cache_folder, "_usual_folder", lambda: home / "usual")
    monkeypatch.setenv("KLBARY_CACHE", setting)
    assert cache_folder.folder() == home / name


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
def test_an_unsafe_folder_is_named_once(folder):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write") as seen:
        warnings.simplefilter("always")
        assert [cache_folder.folder(), cache_folder.folder()] == [None, None]
    assert len(seen) == 1
    assert str(folder) in str(seen[0].message)


def test_without_modes_only_a_folder_in_the_profile_is_used(folder, home, monkeypatch):
    """This stands in for Windows."""
    monkeypatch.setattr(cache_folder, "_has_modes", lambda: False)
    for outside in (folder, home / ".." / "beside"):
        monkeypatch.setenv("KLBARY_CACHE", str(outside))
        with pytest.warns(UserWarning, match="outside your user profile"):
            assert cache_folder.folder() is None
        assert not outside.exists()
    monkeypatch.setenv("KLBARY_CACHE", str(home / "own"))
    assert [afresh(cubic(1.0)), afresh(cubic(1.0))] == [(12, True), (12, False)]


def test_a_folder_that_cannot_be_made_or_filled_costs_only_time(folder, monkeypatch):
    def full(*args):
        raise OSError(28, "No space left on device")

    folder.write_text("a file")
    with pytest.warns(UserWarning, match="cannot be used"):
        assert afresh(cubic(1.0)) == (12, True)
    folder.unlink()
    monkeypatch.setattr(cache_folder.os, "replace", full)
    assert afresh(cubic(1.0)) == (12, True)
    assert not list(folder.iterdir())


def test_the_least_recently_used_entries_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("abc"):
        cache_folder.write(tmp_path, key, bytes(1000))
        os.utime(tmp_path / f"{key}.program", (age, age))
    cache_folder.read(tmp_path, "a")
    cache_folder.write(tmp_path, "d", bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_writers_of_one_entry_never_show_a_reader_part_of_it(tmp_path):
    contents = [bytes([i]) * 200_000 for i in range(4)]

    def work(i):
        cache_folder.write(tmp_path, "key", contents[i % 4])
        return cache_folder.read(tmp_path, "key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(60))) <= set(contents)


@pytest.mark.slow
def test_a_second_process_solves_with_other_numbers_and_lowers_none_of_our_programs(folder):
    code = """
import sys, numpy as np, klbary_jax as kb
from tests.cases import compilations
target = float(sys.argv[1])
with compilations() as seen:
    root = np.array([[1.0, 0.0], [0.6, 0.8]])
    belief = kb.Mean(lambda x: x[1], equals=target)
    solution = kb.solve(kb.Problem([kb.Affine(0.0)], diffusion=root, x0=np.zeros(2), horizon=1, beliefs=[belief]))
print(float(solution.divergence), sum("tabulate" in about["fun_name"] for about in seen))
"""
    found = [list(map(float, run_python(code, target).split())) for target in (1, 2)]
    assert found == [[near(0.5, abs=1e-5), 1], [near(2, abs=1e-5), 0]]


def test_a_long_wait_is_named_on_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE", 0.0)
    before = threading.active_count()
    with waiting.doing("solving"):
        assert threading.active_count() == before
    monkeypatch.setattr(waiting, "is_watched", lambda: True)
    shown = ""
    with waiting.doing("solving"), waiting.doing("compiling costs"):
        for _ in range(1000):
            time.sleep(0.01)
            if "klbary_jax: solving, compiling costs" in (shown := shown + capsys.readouterr().err):
                break
    assert "klbary_jax: solving, compiling costs" in shown


@pytest.mark.slow
def test_importing_makes_no_folder(folder):
    assert run_python("import klbary_jax; print(klbary_jax.__name__)").strip() == kb.__name__
    assert not folder.exists()


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_stored_without_its_code(tmp_path):
    code = (
        "import jax.numpy as jnp, numpy as np; from klbary_jax._base import compiled\n"
        "def total(x): return jnp.sum(jnp.log(x / 3))\n"
        "print(compiled(total)(np.full(5, 3, np.float32)))"
    )
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    found = [run_python(code, KLBARY_CACHE=str(ours), **theirs) for ours in ("off", tmp_path / "kb", tmp_path / "kb")]
    assert list(map(float, found)) == [0, 0, 0]


def test_the_check_ignores_which_equal_functions_were_traced_as_one():
    inner = lambda scale=1: jax.jit(lambda x: jnp.where(x > 0, scale * x, 0))
    text = lambda first, second: jax.jit(lambda x: first(x) + second(x)).lower(1.0).as_text()
    shared, apart, other = text(one := inner(), one), text(inner(), inner()), text(inner(), inner(2))
    assert shared != apart and executables._digest(shared) == executables._digest(apart) != executables._digest(other)
