"""Closed forms, properties, and JAX's transformations, on the paper's Model IV."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import RATES, close, differences, lone_queue, queue, slow, two_classes

import mfjax as mf
from examples.epidemic import Epidemic

MODEL = mf.paper_model("IV")


METHODS = "levels", "ode"


def random_model(seed):
    random = np.random.default_rng(seed)
    service, failure = np.exp(random.uniform(-4, 4) + random.uniform(-2, 2, 2))
    model = MODEL.replace(
        service_rate=service,
        failure_rate=failure,
        repair_rate=max(service, failure) * np.exp(random.uniform(-1, 3)),
        d1=random.uniform(1.5, 6),
        d2=random.uniform(1, 5),
    )
    return model.replace(arrival_rate=random.uniform(0.05, 0.98) * float(capacity(model)))


capacity = jax.jit(lambda model: model.capacity())


@pytest.mark.parametrize("seed", range(25))
def test_properties(seed):
    model = random_model(seed)
    quick, general = (mf.equilibrium(model, method=method) for method in METHODS)
    close(general.measures, quick.measures, 1e-9)
    rescaled = model.replace(**{name: 3600 * model.parameters[name] for name in RATES})
    for method, eq in zip(METHODS, (quick, general), strict=True):
        working, failed = np.asarray(eq.working), np.asarray(eq.failed)
        close(model.service_rate * working[1], model.arrival_rate, 1e-10)
        close([working[0] + failed[0], (working + failed)[1:].sum()], [1, eq.mean_queue], 1e-10)
        assert (np.diff([working, failed], append=0) <= 1e-15).all()
        close(queue(rescaled, method), eq.mean_queue, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates",
    [
        (5, 9, 2, 5),
        (6.427, 9, 2, 5),
        (1, 9, 0, 0.1),
        (1, 9, 1e-13, 1e-3),
        (0, 9, 2, 5),
        (1, 4, 1e9, 2e9),
    ],
)
def test_lone_queues_and_their_gradients(rates):
    """With rare failures and slow repairs, the derivatives fall more slowly than the tail."""
    rates = dict(zip(RATES, map(float, rates), strict=True))
    model = MODEL.replace(d1=1, d2=1, **rates)
    close(queue(model), lone_queue(**rates), 1e-9)
    close(jax.grad(queue)(model).parameters, jax.grad(lambda p: lone_queue(**p))(rates), 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_without_failures(method):
    eq = mf.equilibrium(MODEL.replace(failure_rate=0, d1=2.5), method=method)
    close(eq.working[:5], (5 / 9) ** ((2.5 ** np.arange(5) - 1) / 1.5), 1e-10)
    assert eq.availability == 1


@pytest.mark.parametrize("d1", [1, 2])
def test_an_empty_farm_has_the_limits_of_light_traffic(d1):
    empty, light = (mf.sensitivities(MODEL.replace(arrival_rate=x, d1=d1)) for x in (0, 1e-6))
    close(empty.measures, light.measures, 1e-5, atol=2e-6)
    close(empty.gradient["mean_response_time"], light.gradient["mean_response_time"], 1e-3, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rates", [(0.5, 1, 1e8, 1e9), (0.5, 1, 1e-10, 1e-9), (7.37, 9, 2, 5)])
def test_stiff_and_slow_systems(rates):
    model = MODEL.replace(d1=12, **dict(zip(RATES, rates, strict=True)))
    (quick, by_quick), (general, by_general) = (
        jax.value_and_grad(queue)(model, m) for m in METHODS
    )
    close(general, quick, 1e-9)
    close(by_general.parameters, by_quick.parameters, 1e-6)


@pytest.mark.parametrize("method", [slow("levels"), slow("ode")])
def test_second_derivatives_in_every_mode(method):
    def at(x):
        return queue(MODEL.replace(repair_rate=x[0], d1=x[1]), method)

    slopes = differences(lambda m: jax.grad(queue)(m).d1, MODEL)
    wanted, point = [slopes["repair_rate"], slopes["d1"]], jnp.array([5.0, 2.0])
    close(jax.hessian(at)(point)[1], wanted, 1e-7)
    close(jax.grad(lambda x: jax.grad(at)(x)[1])(point), wanted, 1e-7)
    close(jax.jacfwd(at)(point), [-0.09262182703291, -0.3025128014213], 1e-9)


@pytest.mark.parametrize(("method", "size"), [("levels", 5000), slow("ode", 4)])
def test_a_bad_point_spoils_only_itself(method, size):
    """Also in a batch large enough for `jnp.max` to drop a NaN."""
    rates = np.full(size, 5.0)
    rates[1:3] = 8, -1

    def solve(rate):
        eq = mf.equilibrium(MODEL.replace(arrival_rate=rate), method=method, levels=16, throw=False)
        return eq.mean_queue, eq.status

    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(rates)
    assert list(status.name[:3]) == ["ok", "unstable", "invalid"]
    assert np.isnan([values[1:3], slopes[1:3]]).all()
    close(values[rates == 5], 1.073707315529, 1e-10)
    close(slopes[rates == 5], 0.4465993783499, 1e-9)
    assert "7.378235" in str(status[1])
    assert "arrival_rate=-1" in str(status[2])


def test_failures_say_what_to_do():
    with pytest.raises(mf.SolveError, match=r"unstable.*largest stable arrival rate.*7\.378235"):
        mf.equilibrium(MODEL.replace(arrival_rate=7.4))
    with pytest.raises(mf.SolveError, match="500,000 levels"):
        mf.equilibrium(MODEL.replace(arrival_rate=45 / 7 - 1e-9, d1=1, d2=1))
    with pytest.raises(Exception, match="unstable"):
        jax.jit(lambda m: mf.equilibrium(m).mean_queue)(
            MODEL.replace(arrival_rate=8)
        ).block_until_ready()
    failed = mf.sensitivities(MODEL.replace(arrival_rate=8), throw=False)
    assert np.isnan([list(row.values()) for row in failed.gradient.values()]).all()
    assert not mf.equilibrium(MODEL.replace(failure_rate=90, d1=1), throw=False).ok


def test_new_values_never_recompile(compilations):
    def use(value):
        model = MODEL.replace(d1=value, repair_rate=3 * value)
        return mf.sensitivities(model), *(mf.equilibrium(model, method=m) for m in METHODS)

    use(2.0)
    values = 3, 2.5, np.float32(2.25), np.int64(4), np.array(1.75)
    with compilations() as seen:
        for value in values:
            use(value)
    assert seen == []


@pytest.mark.parametrize("method", ["levels", slow("ode")])
def test_float32(method):
    wanted = jax.grad(queue)(MODEL).parameters
    with jax.enable_x64(False):
        value, slopes = jax.value_and_grad(queue)(MODEL, method)
    assert value.dtype == np.float32
    close(value, 1.073707315529, 3e-6)
    close(slopes.parameters, wanted, 3e-5)


@pytest.mark.slow
def test_float32_arrays_stay_float32():
    eq = mf.equilibrium(jax.tree.map(jnp.float32, MODEL))
    assert eq.mean_queue.dtype == eq.working.dtype == np.float32
    close(eq.mean_queue, 1.073707315529, 3e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_batched_gradients_lower_for_cuda(method):
    batch = jax.tree.map(lambda x: np.full(256, x), MODEL)
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda m: queue(m, method))))
    exported = jax.export.export(function, platforms=["cuda"])(batch)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
    assert "xla_cpu" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {"servers": 20, "levels": 8}),
        slow(two_classes(), {"levels": 8}),
        slow(Epidemic(3, 1, 0.5), {"servers": 20}),
        slow(Epidemic(3, 1, 0.5), {"times": [1.0], "stiff": True}),
    ],
)
def test_matrix_products_ask_for_full_precision(model, options):
    """Or a recent GPU would multiply float32 matrices with three digits."""
    solve = mf.trajectory if "times" in options else mf.equilibrium

    def total(model):
        return sum(x.sum() for x in solve(model, throw=False, **options).measures.values())

    lines = jax.jit(jax.value_and_grad(total)).lower(model).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
