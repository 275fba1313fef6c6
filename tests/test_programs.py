"""Compiled programs are kept on disk, never confused, and never trusted when damaged."""

import functools
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import hppjax as hpp
from hppjax.runtime import cache, effort, fingerprints
from hppjax.runtime.fingerprints import ForeignError, described
from hppjax.runtime.programs import program
from hppjax.scenarios.replay import prepare_replay
from tests.histories import NORDIC, random_history

X = np.arange(3.0)
TRACES = []


def scale(values, factor=2.0, change=None):
    TRACES.append(factor)
    scaled = jax.tree.map(lambda leaf: leaf * factor, values)
    return scaled if change is None else change(scaled)


def double_on_host(values):
    return jax.pure_callback(lambda own: 2 * np.asarray(own), values, values)


def anew():
    """As a later process would find it."""
    return program("factor")(scale)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """JAX's own cache stays off."""
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    TRACES.clear()
    return tmp_path / "hppjax-programs"


def test_a_kept_program_is_not_traced_or_compiled_again(compilations):
    needed = anew().needed_bytes({"a": X}, 3.0)
    later = anew()
    np.testing.assert_array_equal(later({"a": X + 1}, factor=3.0)["a"], [3, 6, 9])
    assert later.needed_bytes({"a": X}, 3.0) == needed >= X.nbytes
    assert len(TRACES) == len(compilations) == 1


def test_no_two_programs_are_confused(folder):
    calls = [(X, 2.0), (X, 3.0), (X[:2], 2.0), (X.astype("f4"), 2.0), (1.0, 2.0), ([X], 2.0)]
    calls += [(np.float64(1), 2.0), ({"a": X}, 2.0), ({"b": X}, 2.0), (1, 2), (1, 2.0)]
    with jax.numpy_dtype_promotion("standard"):
        for arguments in calls * 2:
            found, expected = anew()(*arguments), jax.jit(scale, static_argnums=1)(*arguments)
            assert repr(found) == repr(expected)
        with jax.enable_x64(False):
            assert anew()(X, 2.0).dtype == np.float32
    assert len(list(folder.iterdir())) == len(calls) + 1


def test_other_source_or_another_processor_compiles_anew(monkeypatch):
    anew()(X)
    monkeypatch.setattr(fingerprints, "_SOURCE", "edited")
    anew()(X)
    monkeypatch.setattr(fingerprints, "_processor", lambda: ["older"])
    anew()(X)
    assert len(TRACES) == 3


def test_nothing_is_kept_by_a_process_whose_source_has_changed(monkeypatch, folder):
    monkeypatch.setattr(fingerprints, "_SOURCE_FILES", fingerprints._SOURCE_FILES[1:])
    anew()(X)
    assert not list(folder.iterdir())


def test_a_users_code_is_never_kept(folder):
    for offset in (1.0, 2.0):
        found = anew()(X, change=Partial(lambda values, offset=offset: values + offset))
        np.testing.assert_array_equal(found, 2 * X + offset)
    assert jax.grad(lambda v: anew()(X, change=Partial(lambda x: x * v)).sum())(1.0) == 6
    assert program()(lambda x: x + 1)(1.0) == 2
    assert not folder.exists()

    class Own(hpp.Battery):
        pass

    for foreign in (Own(1, 1), scale, functools.wraps(hpp.backtest)(lambda: 0), X, object()):
        with pytest.raises(ForeignError):
            described((1, [foreign]))


def test_a_program_with_a_callback_runs_but_is_not_kept(folder):
    np.testing.assert_array_equal(program()(double_on_host)(X.astype("f4")), 2 * X)
    assert not list(folder.iterdir())


def test_under_a_trace_it_is_plain_jit(folder):
    assert jax.grad(anew())(1.0) == 2
    np.testing.assert_array_equal(jax.jit(lambda: anew()(X))(), 2 * X)
    assert not folder.exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:],
    ],
    ids=["emptied", "truncated", "garbled"],
)
def test_a_damaged_entry_heals(folder, damage):
    anew()(X)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(anew()(X), 2 * X)
        assert len(TRACES) == 2


def test_an_entry_that_cannot_be_loaded_heals(folder):
    anew()(X)
    cache.write_entry(next(folder.iterdir()), b"whole, but no program")
    for _ in range(2):
        np.testing.assert_array_equal(anew()(X), 2 * X)
        assert len(TRACES) == 2


def test_the_entries_unused_for_longest_are_trimmed(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "3500")
    folder = cache.entries_folder()
    (others := folder.parent / "jit_of_another_project-0-cache").write_bytes(bytes(9000))
    for second, name in enumerate("abc"):
        cache.write_entry(folder / name, bytes(1000))
        os.utime(folder / name, (second, second))
    assert cache.read_entry(folder / "a") == bytes(1000)
    cache.write_entry(folder / "d", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == ["a", "c", "d"]
    assert others.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="sets a mode")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    anew()(X)
    assert folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    anew()(X)
    assert len(TRACES) == 2


def test_threads_compile_it_once():
    shared = anew()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(shared, [X, jnp.asarray(X)] * 2))
    np.testing.assert_array_equal(found, [2 * X] * 4)
    assert len(TRACES) == 1


def test_a_rehearsal_compiles_a_loop_without_running_it(monkeypatch):
    monkeypatch.setattr(effort, "core_count", lambda: 2)
    loop, ran, rehearsed = program("factor", work=effort.Work.LOOP)(scale), [], threading.Event()

    def rehearse():
        effort.rehearse(lambda: ran.append(loop(X, 3.0)))
        rehearsed.set()
        raise ValueError("for the work itself to report")

    with jax.enable_x64(False), effort.compiling_ahead([rehearse], jax.devices()[:1]):
        loop(X, 2.0)
        assert rehearsed.wait(60)
        assert (sorted(TRACES), ran) == ([2, 3], [])
        np.testing.assert_array_equal(loop(X, 3.0), 3 * X)
    assert len(TRACES) == 2


def test_a_rehearsal_that_goes_on_gets_zeros_from_a_loop():
    loop, found = program("factor", work=effort.Work.LOOP)(scale), []
    effort.rehearse(lambda: found.append(anew()(loop(X + 1, 3.0) + 1)), goes_on=True)
    np.testing.assert_array_equal(found, [[2, 2, 2]])
    np.testing.assert_array_equal(anew()(loop(X + 1, 3.0)), 6 * (X + 1))
    assert TRACES == [3, 2]


def test_a_history_is_prepared_once_unless_it_is_written_to_or_the_precision_changes():
    history = random_history()

    def days():
        return prepare_replay(history, NORDIC).sampler.days

    assert days() is days()
    history.spot_price[0] = 777
    assert days()["spot_price"][0, 0] == 777
    with jax.enable_x64(False):
        assert days()["spot_price"].dtype == np.float32
    history.wind[0] = 2
    with pytest.raises(hpp.InputError, match="wind is 2"):
        days()


def test_an_option_that_this_compiler_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(effort, "cpu_options", lambda *_: effort._QUICK | {"xla_unheard_of": 1})
    np.testing.assert_array_equal(anew()(X), 2 * X)
