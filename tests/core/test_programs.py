import contextvars
import dataclasses
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mfjax.core.runtime import program_store
from mfjax.core.runtime.program_store import ProgramStore
from mfjax.core.runtime.programs import keep_in, program, remembered
from mfjax.design.formulation import Cost

traced = []


def power(x, exponent):
    traced.append(exponent)
    return {"power": jax.tree.map(lambda leaf: leaf**exponent, x), "nothing": None}


@pytest.fixture
def run(tmp_path):
    """Call a function as a new process would, and count its traces."""

    def in_new_process(function, *args):
        keep_in(tmp_path, "a task")
        traced.clear()
        jax.clear_caches()
        return function(*args), len(traced)

    return lambda *args: contextvars.copy_context().run(in_new_process, *args)


def cube(x):
    return program(power, static_argnums=1)(x, 3)["power"]


def test_a_second_run_traces_nothing_and_takes_new_values(run):
    assert run(cube, 2.0) == (8, 1)
    assert run(cube, 3.0) == (27, 0)
    assert run(cube, Cost((2.0,), ("a",))) == (Cost((8,), ("a",)), 1)
    assert run(cube, Cost((3.0,), ("a",))) == (Cost((27,), ("a",)), 0)


def test_all_that_shapes_a_trace_tells_programs_apart(run, monkeypatch):
    run(cube, 2.0)
    assert run(program(power, static_argnums=1), 2.0, 2) == ({"power": 4, "nothing": None}, 1)
    assert run(cube, [2.0]) == ([8], 1)
    assert run(cube, np.float32(2))[0].dtype == np.float32
    assert run(cube, np.full(1, 2.0))[0].shape == (1,)
    with jax.enable_x64(False):
        assert run(cube, 2.0)[0].dtype == np.float32
    for name in "_source", "_packages", "_processor":
        monkeypatch.setattr(program_store, name, lambda: b"another")
        assert run(cube, 2.0) == (8, 1)
    monkeypatch.setenv("MFJAX_XLA_TUNING", "yes")
    assert run(cube, 2.0) == (8, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Own:
    x: float


def test_a_users_code_is_never_kept_and_transformations_pass_through(run, tmp_path):
    assert run(cube, Own(2.0))[0] == Own(8)
    assert run(program(lambda f, x: f(x), static_argnums=0), lambda x: x + 1, 1.0)[0] == 2
    assert run(jax.grad(cube), 2.0)[0] == 12
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", ["cut", "empty", "flipped", "swapped", "shared"])
def test_a_damaged_entry_is_compiled_anew(run, tmp_path, damage):
    def both():
        return cube(2.0), program(power, static_argnums=1)(2.0, 2)["power"]

    run(both)
    files = sorted(tmp_path.iterdir())
    entries = [file.read_bytes() for file in files]
    for file, entry, other in zip(files, entries, entries[1:] + entries[:1], strict=True):
        half = len(entry) // 2
        flipped = entry[:half] + bytes([entry[half] ^ 1]) + entry[half + 1 :]
        ways = {"cut": entry[:half], "empty": b"", "flipped": flipped, "swapped": other}
        file.write_bytes(ways.get(damage, entry))
        file.chmod(0o666 if damage == "shared" else 0o600)
    assert run(both) == ((8, 4), 2)
    assert run(both) == ((8, 4), 0)


def test_a_callback_into_this_process_is_not_kept(run):
    def doubled(x):
        traced.append(x)
        return jax.pure_callback(lambda x: 2 * x, x, x)

    assert [run(program(doubled), jnp.ones(())) for _ in range(2)] == [(2, 1), (2, 1)]


def test_what_a_trace_tells_is_remembered_even_if_it_is_none(run):
    def check(size):
        traced.append(size)

    assert [run(remembered(check), size)[1] for size in (1, 1, 2)] == [1, 0, 1]


def test_the_store_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(program_store, "_MOST_BYTES", 2500)
    store = ProgramStore(tmp_path)
    for key in b"a", b"b":
        store.write(key, bytes(1000))
    for file in tmp_path.iterdir():
        os.utime(file, (0, 0))
    store.read(b"a")
    store.write(b"c", bytes(1000))
    assert [store.read(key) is not None for key in (b"a", b"b", b"c")] == [True, False, True]
