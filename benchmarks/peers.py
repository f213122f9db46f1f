"""E[Q] and its gradient in Model IV cut at 12 levels, as one would get them without mfjax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from mfjax.core.runtime.batching import cores

LEVELS = 12


def drift(x, p, join, floor):
    """The equations, for any library that can join vectors and bound them below."""
    lam, mu, alpha, beta, d1, d2 = (p[i] for i in range(6))
    w, r = x[: x.shape[0] // 2], x[x.shape[0] // 2 :]
    w_before, r_before = join(1 - r[:1], w[:-1]), join(r[:1], r[:-1])
    top, middle, bottom = (
        floor(s, 1e-300) ** d1 for s in (w_before + r_before, r_before + w, w + r)
    )
    net = alpha * w - beta * (1 - (1 - r) ** d2)
    served = mu * (w - join(w[1:], 0 * w[:1]))
    return join(lam * (top - middle) - served - net, lam * (middle - bottom) + net)


def casadi_solver(size, equations=None, entries=2 * LEVELS, of_jobs=None):
    """The mean queue is the sum of the first `of_jobs` entries of the state; by default, of all."""
    import casadi as ca

    return casadi_roots(
        equations or (lambda x, p: drift(x, p, ca.vertcat, ca.fmax)),
        lambda x: ca.sum1(x[:of_jobs]),
        np.zeros(entries),
        6,
        size,
    )


def casadi_roots(equations, measure, guess, parameters, size):
    """Return a function from `size` rows of parameters to a root's measure and its gradient."""
    import casadi as ca

    x, p, point = ca.SX.sym("x", len(guess)), ca.SX.sym("p", parameters), ca.MX.sym("q", parameters)
    field = ca.Function("field", [x, p], [equations(x, p)])
    root = ca.rootfinder("root", "fast_newton", field, {"abstol": 1e-10})
    value = measure(root(guess, point))
    both = ca.Function("both", [point], [ca.vertcat(value, ca.gradient(value, point))])
    mapped = both.map(size, "thread", cores())
    return lambda rows: mapped(rows.T).full().T


def scipy_state(p):
    arguments = p, lambda *parts: np.concat(parts), np.maximum
    return optimize.root(drift, np.zeros(2 * LEVELS), arguments, tol=1e-12).x


def scipy_solver(rows):
    def queue(p):
        return scipy_state(p).sum()

    return np.array([[queue(p), *optimize.approx_fprime(p, queue, 1e-7)] for p in rows])


def diffrax_roots(equations, measure, start):
    """Return a function from rows of parameters to a measure at rest and its gradient."""

    def at_rest(p):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, p: equations(x, p)),
            diffrax.Tsit5(),
            t0=0,
            t1=jnp.inf,
            dt0=None,
            y0=start,
            args=p,
            stepsize_controller=diffrax.PIDController(rtol=1e-12, atol=1e-13),
            event=diffrax.Event(diffrax.steady_state_event(rtol=0, atol=1e-10)),
            adjoint=diffrax.ImplicitAdjoint(),
            max_steps=100_000,
        )
        return measure(solution.ys[0])

    return jax.jit(jax.vmap(lambda p: jnp.append(*jax.value_and_grad(at_rest)(p))))


diffrax_solver = diffrax_roots(
    lambda x, p: drift(x, p, lambda *x: jnp.concat(x), jnp.maximum), jnp.sum, np.zeros(2 * LEVELS)
)
