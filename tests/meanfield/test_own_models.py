"""Users' models that are large, banded, stiff or discontinuous, with no hints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support import close, slow

import mfjax as mf
from mfjax.core.runtime.jaxprs import equations
from mfjax.numerics.linear.stability import decay_of, spectral_radius


class Retries(mf.Model):
    """One queue, whose arrivals rise with the mean length. Every level reads that total."""

    arrivals: float = 0.3
    feedback: float = 0.1
    levels: int = 60

    def initial_state(self):
        return jnp.zeros(self.levels)

    def vector_field(self, tail):
        rate = self.arrivals + self.feedback * tail.sum()
        return -rate * jnp.diff(tail, prepend=1) + jnp.diff(tail, append=0)

    def measures(self, tail):
        return {"jobs": tail.sum()}

    def exact(self):
        """The lesser root of jobs = rate / (1 - rate)."""
        middle = 1 - self.arrivals - self.feedback
        return (middle - jnp.sqrt(middle**2 - 4 * self.feedback * self.arrivals)) / (
            2 * self.feedback
        )


class Erlang(mf.PopulationModel):
    """The shares of sites with 0, 1, 2, ... calls, which add up to 1. Few have none."""

    offered: float = 100
    speed: float = 1

    def initial_state(self):
        return jnp.eye(200)[0]

    def transitions(self, shares):
        up = jnp.eye(199, 200, 1) - jnp.eye(199, 200)
        rates = self.offered * shares[:-1], jnp.arange(1, 200) * shares[1:]
        return jnp.vstack([up, -up]), self.speed * jnp.concat(rates)

    def measures(self, shares):
        return {"calls": jnp.arange(200) @ shares}


@pytest.mark.parametrize("levels", [60, slow(3000)])
def test_a_batch_with_a_total_that_every_level_reads(levels):
    def both(arrivals):
        model = Retries(arrivals, levels=levels)
        solved = jax.value_and_grad(lambda m: mf.equilibrium(m).jobs)(model)
        return jax.tree.leaves(solved), jax.tree.leaves(jax.value_and_grad(Retries.exact)(model))

    close(*jax.jit(jax.vmap(both))(np.linspace(0.05, 0.35, 5)), 1e-9)


@pytest.mark.slow
def test_no_array_is_square_in_the_depth():
    function = jax.jit(jax.grad(lambda model: mf.equilibrium(model).jobs))
    program = function.trace(Retries(levels=20_000)).jaxpr
    assert max(out.aval.size for eq in equations(program) for out in eq.outvars) < 20 * 20_000


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1, 1e-7])
def test_a_conserved_total_that_lies_far_from_the_first_level(speed):
    model = Erlang(speed=speed)
    close(mf.equilibrium(model).state, scipy.stats.poisson.pmf(np.arange(200), 100), 1e-8, 1e-15)
    close(jax.grad(lambda m: mf.equilibrium(m).calls)(model).offered, 1, 1e-9)


class Ring(mf.Model):
    """A long queue beside a pair that oscillates, and starts at rest even if it is unstable."""

    growth: float

    def initial_state(self):
        return jnp.zeros(1202)

    def vector_field(self, x):
        tail, (a, b) = x[:-2], x[-2:]
        queue = -0.5 * jnp.diff(tail, prepend=1) + jnp.diff(tail, append=0)
        return jnp.append(queue, jnp.array([self.growth * a - 3 * b, 3 * a + self.growth * b]))

    def measures(self, x):
        return {"jobs": x.sum()}

    def conserved_directions(self, x):
        return []


@pytest.mark.slow
@pytest.mark.optimised
def test_a_growing_oscillation_is_seen_in_a_state_too_large_for_dense_matrices():
    close(mf.equilibrium(Ring(-0.1)).jobs, 1, 1e-10)
    close(mf.equilibrium(Ring(-1e-4)).jobs, 1, 1e-10)
    for growth in 0.1, 1e-4:
        assert mf.equilibrium(Ring(growth), throw=False).status.name == "unstable_point"


def test_stability_by_solves_agrees_with_the_eigenvalues():
    @jax.jit
    def decay(matrix):
        def solver_with(shift):
            return lambda right: jnp.linalg.solve(matrix - shift * jnp.eye(8), right)

        slowest = 1 / spectral_radius(solver_with(0), matrix[0])
        fastest = spectral_radius(lambda x: matrix @ x, matrix[0])
        return decay_of(solver_with, lambda x: x, matrix[0], slowest, fastest, True)

    for seed in range(60):
        random = np.random.default_rng(seed)
        # Four pairs of modes, with rates over six decades. In every other case one pair grows.
        damping = random.uniform(0.05, 1, 4) * [(-1) ** seed, 1, 1, 1]
        turning, rates = np.sqrt(1 - damping**2), 10 ** random.uniform(-3, 3, 4)
        pairs = (
            r * np.array([[-d, t], [-t, -d]])
            for r, d, t in zip(rates, damping, turning, strict=True)
        )
        basis = random.normal(size=(8, 8))
        found = decay(basis @ scipy.linalg.block_diag(*pairs) @ np.linalg.inv(basis))
        assert (found.has_decayed, found.has_grown) == (seed % 2 == 0, seed % 2 == 1)


class JoinIdleQueue(mf.Routing):
    def intensities(self, level):
        idle = 1 - level.at(1).working - level.at(1).failed
        to_idle = jnp.where(level.length == 0, 1 / jnp.where(idle > 0, idle, 1), 0)
        return (jnp.where(idle > 0, to_idle, 1.0),) * 2


class Thermostat(mf.Model):
    heating: float = 2

    def initial_state(self):
        return jnp.zeros(1)

    def vector_field(self, x):
        return jnp.where(x < 1, self.heating, 0) - x

    def measures(self, x):
        return {"x": x[0]}


@pytest.mark.slow
@pytest.mark.optimised
def test_a_drift_that_jumps_is_named_and_its_remedy_works():
    import diffrax

    model = mf.paper_model("I", routing=JoinIdleQueue(), arrival_rate=9)
    with pytest.raises(mf.SolveError, match=r"discontinuous.*Euler"):
        mf.trajectory(model, [0, 1.0], levels=32)
    fixed = {"solver": diffrax.Euler(), "stepsize_controller": diffrax.ConstantStepSize()}
    close(mf.trajectory(model, [0, 1.0], levels=32, dt0=1e-4, **fixed).mean_queue[-1], 2.789, 2e-3)

    assert mf.equilibrium(Thermostat(), throw=False).status.name == "discontinuous"
    assert mf.trajectory(Thermostat(), [3], throw=False).status.name == "discontinuous"
    close(mf.equilibrium(Thermostat(0.9)).x, 0.9, 1e-12)


class Pairs(mf.Supermarket):
    """A service takes two jobs."""

    def vector_field(self, state):
        usual, working = super().vector_field(state), jnp.append(state.working, jnp.zeros(2))
        second = self.service_rate * (working[1:-1] - working[2:])
        return mf.Tails(usual.working - second, usual.failed)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_farm_with_other_equations_near_saturation():
    """The value is that of the exact Markov chain of one server."""
    with pytest.warns(UserWarning, match="subclass changes how jobs leave"):
        close(mf.equilibrium(Pairs(12.5, 9, 2, 5, mf.ShortestQueue(d1=1))).mean_queue, 77.922, 1e-4)


def test_a_module_where_a_number_belongs_is_refused_by_name():
    chain = mf.ModulatedRate([0.5, 1.5], [[-1, 1], [1, -1]])
    cluster = mf.Cluster(4, traffic=1, service_time=1)
    cases = (mf.paper_model(), "arrival_rate"), (mf.paper_model(), "d1"), (cluster, "traffic")
    for model, name in *cases, (Retries(), "feedback"):
        with pytest.raises(mf.InputError, match=f"{name}.*ModulatedRate"):
            model.replace(**{name: chain})
