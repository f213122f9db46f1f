"""Sweeps in which points start from their neighbours' roots, against each point solved alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Exchange, Machines, close, slow

import mfjax as mf
from mfjax.verbs.sweeps import job

pytestmark = pytest.mark.optimised


@pytest.fixture
def integrated(monkeypatch):
    """Collect the number of points in each call that integrates."""
    counts, for_each = [], job.Job._for_each

    def counted(self, function, rows, plan):
        if function is job.integrated_root:
            counts.append(len(jax.tree.leaves(rows)[0]))
        return for_each(self, function, rows, plan)

    monkeypatch.setattr(job.Job, "_for_each", counted)
    return counts


def random_points(seed, count, **ranges):
    """Fill a random part of the ranges, so that edges cut the cells in ever new ways."""
    random, points = np.random.default_rng(seed), {}
    for name, (least, greatest) in ranges.items():
        trims = random.uniform(0, 0.3, 2) * (greatest - least)
        points[name] = random.uniform(least + trims[0], greatest - trims[1], count)
    return points


def assert_equals_each_alone(model, points):
    """Compare with every point integrated, and with `equilibrium` beside each change of outcome."""
    data, alone = (mf.sweep(model, points=points, method=x) for x in ("auto", "ode"))
    np.testing.assert_array_equal(data["status"], alone["status"])
    np.testing.assert_allclose(data["x"], alone["x"], rtol=1e-9, atol=1e-12)

    order = np.argsort(next(iter(points.values())))
    outcomes = np.nan_to_num(np.sign(data["x"].values.round(6)), nan=9)[order]
    for i in [order[0], *order[np.flatnonzero(np.diff(outcomes))[:4]], order[-1]]:
        eq = mf.equilibrium(model.replace(**{k: x[i] for k, x in points.items()}), throw=False)
        assert eq.code == data["status"][i]
        np.testing.assert_allclose(eq.x, data["x"][i], rtol=1e-9, atol=1e-12)
    return data


class Cusp(mf.Model):
    """It has two stable points where 4 slope³ > 27 push², and the start chooses between them."""

    push: float = 0
    slope: float = 1
    start: float = 0

    def initial_state(self):
        return jnp.array([self.start])

    def vector_field(self, x):
        return self.push + self.slope * x - x**3

    def measures(self, x):
        return {"x": x[0]}


def first_root_ahead(push, slope, start):
    roots = np.roots([-1, 0, slope, push])
    roots = np.sort(roots.real[abs(roots.imag) < 1e-9])
    return (
        roots[roots > start][0] if push + slope * start - start**3 > 0 else roots[roots < start][-1]
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_bistable_model_ends_where_each_start_leads(seed, integrated):
    points = random_points(seed, 6000, push=(-1, 1), slope=(-1, 2), start=(-2, 2))
    for name in list(points)[1 + seed % 3 :]:  # so that one, two or three parameters vary
        points[name] = np.full(6000, points[name].max() - 0.3)
    data = assert_equals_each_alone(Cusp(), points)
    close(data["x"], np.vectorize(first_root_ahead)(**points), 1e-7, 1e-9)
    assert seed % 3 or sum(integrated) < 1.3 * 6000  # the second sweep integrates all


class Island(Cusp):
    """Only starts within a circle of the plane of two parameters lead to the upper point."""

    radius: float = 0.3

    def initial_state(self):
        return jnp.array([self.radius**2 - self.push**2 - self.slope**2])

    def vector_field(self, x):
        return x - x**3


@pytest.mark.parametrize("piece", [slow(1500), 7000, slow(10**5)])
def test_the_edge_of_a_basin_is_found_however_the_sweep_is_cut(piece, monkeypatch, integrated):
    monkeypatch.setattr(job.Job, "rows_among_neighbours", lambda *_: piece)
    for radius in 0.03, 0.11, 0.37, 0.8:
        grid = {"push": np.linspace(-1.03, 1, 200), "slope": np.linspace(-1, 1.3, 150)}
        data = mf.sweep(Island(radius=radius), grid)
        close(data["x"], np.sign(radius**2 - data["push"] ** 2 - data["slope"] ** 2), 1e-12)
    assert sum(integrated) < 0.7 * 4 * 200 * 150


class DoubleWell(mf.Model):
    """A ball swings over the hump between two wells, so that their basins alternate in stripes."""

    speed: float = 1
    friction: float = 0.2

    def initial_state(self):
        return jnp.array([0.5, self.speed])

    def vector_field(self, state):
        x, speed = state
        return jnp.array([speed, x - x**3 - self.friction * speed])

    def measures(self, state):
        return {"x": state[0]}


@pytest.mark.parametrize("seed", [0, slow(1), slow(2), slow(3)])
def test_basins_in_narrow_stripes_are_not_bridged(seed):
    points = random_points(seed, 3000, speed=(0, 12), friction=(0.05, 0.6))
    if seed % 2 == 0:
        points["friction"] = np.full(3000, 0.15)
    data = assert_equals_each_alone(DoubleWell(), points)
    assert 0.3 < (data["x"] > 0).mean() < 0.7


class Brusselator(mf.Model):
    """It rests at x = a if b < 1 + a², and otherwise cycles."""

    b: float = 1
    a: float = 1

    def initial_state(self):
        return jnp.array([0.5, 0.5])

    def vector_field(self, state):
        x, y = state
        return jnp.array([self.a - (self.b + 1) * x + x**2 * y, self.b * x - x**2 * y])

    def measures(self, state):
        return {"x": state[0]}


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_an_oscillating_model_has_no_answer_where_it_cycles(seed):
    points = random_points(seed, 1500, b=(0.2, 3.2), a=(0.8, 1.8))
    data, margin = (
        assert_equals_each_alone(Brusselator(), points),
        1 + points["a"] ** 2 - points["b"],
    )
    close(data["x"][margin > 0.05], points["a"][margin > 0.05], 1e-10)
    assert (margin < 0).any()
    assert (data["status"][margin < 0] == mf.Code.NOT_SETTLED).all()


class Bubble(mf.Model):
    """The point (1, 0) gives way to a cycle only while `tuning` is within 0.02 of 0."""

    tuning: float = 1

    def initial_state(self):
        return jnp.array([1.3, 0])

    def vector_field(self, state):
        x, y = state[0] - 1, state[1]
        growth = 30 * (0.02**2 - self.tuning**2) - x**2 - y**2
        return jnp.array([growth * x - y, growth * y + x])

    def measures(self, state):
        return {"x": state[0]}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_window_of_cycles_between_the_anchors_is_found(seed):
    points = random_points(seed, 4000, tuning=(-2, 2))
    data = assert_equals_each_alone(Bubble(), points)
    assert not data["ok"][abs(points["tuning"]) < 0.02].any()
    assert data["ok"][abs(points["tuning"]) > 0.05].all()


class Notch(mf.Model):
    """Its friction turns negative in a narrow notch, which neither the start nor the root shows."""

    tuning: float = 0

    def initial_state(self):
        return jnp.array([0, 1, 0])

    def vector_field(self, state):
        x, y, slow = state
        friction = 2 - 3 * jnp.exp(-(((self.tuning - 0.37) / 0.001) ** 2))
        return jnp.array([-friction * x - y - x**3, x, 1e-3 * (self.tuning - slow)])

    def measures(self, state):
        return {"x": state[2]}


@pytest.mark.slow
def test_a_slow_mode_does_not_hide_a_fast_one_that_turns_unstable():
    data = mf.sweep(Notch(), {"tuning": np.linspace(0, 1, 10_000)})
    distance = abs(data["tuning"] - 0.37)
    assert not data["ok"][distance < 6e-4].any()
    close(data["x"][distance > 1e-3], data["tuning"][distance > 1e-3], 1e-9, 1e-12)


class Infection(mf.Model):
    """Two branches cross at a contact rate of 1, and exchange their stability."""

    contact: float = 2
    recovery: float = 1

    def initial_state(self):
        return jnp.array([0.01])

    def vector_field(self, x):
        return self.contact * x * (1 - x) - self.recovery * x

    def measures(self, x):
        return {"x": x[0]}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_stable_branch_is_kept_through_a_crossing(seed):
    points = random_points(seed, 8000, contact=(0.2, 3), recovery=(0.5, 1.5))
    data = assert_equals_each_alone(Infection(), points)
    close(data["x"], np.maximum(1 - points["recovery"] / points["contact"], 0), 1e-8, 1e-12)


def test_gradients_with_a_conserved_total_over_many_decades_and_with_bad_rows(integrated):
    random = np.random.default_rng(0)
    fail, repair = 10 ** random.uniform([[-7], [-4]], [[-2], [0]], (2, 20_000))
    fail[[5, 77]] = np.nan, np.inf
    data = mf.sweep(Machines(1, 1), points={"fail": fail, "repair": repair}, gradients=["fail"])
    is_valid = np.isfinite(fail)
    assert (data["status"][~is_valid] == mf.Code.INVALID).all()
    close(data["up"][is_valid], (repair / (fail + repair))[is_valid], 1e-10)
    close(data["d_up"][is_valid, 0], (-repair / (fail + repair) ** 2)[is_valid], 1e-8)
    assert sum(integrated) < 5000


@pytest.mark.slow
def test_a_law_whose_weights_are_parameters_is_left_to_the_dense_methods():
    grid = {"rate": np.linspace(1, 3, 40), "weight": np.linspace(0.5, 4, 30)}
    data = mf.sweep(Exchange(), grid, measures=["x"], gradients=["weight"])
    spread = 1 + data["rate"] * data["weight"]
    close(data["x"], 5 / spread, 1e-10)
    close(data["d_x"][..., 0], -5 * data["rate"] / spread**2, 1e-8)


@pytest.mark.slow
def test_a_store_that_is_resumed_holds_the_same_results(tmp_path):
    import zarr

    grid = {"push": np.linspace(-1, 1, 120), "start": np.linspace(-2, 2, 90)}
    whole = mf.sweep(Cusp(), grid, gradients=True)
    mf.sweep(Cusp(), grid, gradients=True, store=tmp_path / "cusp.zarr")
    stored = zarr.open_group(tmp_path / "cusp.zarr")
    stored["status"][60:], stored["x"][60:] = stored["status"].fill_value, np.nan
    resumed = mf.sweep(Cusp(), grid, gradients=True, store=tmp_path / "cusp.zarr")
    close(resumed["x"], whole["x"], 1e-10)
    close(resumed["d_x"], whole["d_x"], 1e-8, 1e-12)
