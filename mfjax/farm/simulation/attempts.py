"""The attempts in a farm: what is tried, at which constant rate, and with what outcomes."""

import jax
import numpy as np

from mfjax.core.errors import InputError
from mfjax.core.runtime.tracing import float_type
from mfjax.core.shapes import Law
from mfjax.farm.level import ENDLESS
from mfjax.farm.model import Farm
from mfjax.farm.simulation.steps import NOTHING, Attempts, Phases, Shape
from mfjax.meanfield.simulation.process import whole_samples

_LENGTHS_TRIED = 2**16  # for the top speed of service
_MOST_SPEEDUP = 1000  # of a long queue over a lone job; attempts come at the top speed


def shape_of(model: Farm) -> Shape:
    widths = (
        whole_samples("d1", float(model.routing.d1)),
        whole_samples("d2", float(model.repair.samples)),
    )
    return Shape(*widths, *model.server_options.phase_counts())


def laws_of(model: Farm) -> tuple[Law, Law]:
    """Of service and of repair, in NumPy."""
    return jax.tree.map(
        lambda x: np.asarray(x, float), model.server_options.laws(float_type(model))
    )


def speed_factors(model: Farm, lengths: np.ndarray) -> np.ndarray:
    factors = model.server_options.speed_factor(lengths.astype(float_type(model)))
    return np.broadcast_to(np.asarray(factors, float), lengths.shape)


def attempts_of(
    model: Farm, sizes: np.ndarray, starts_failed: bool, rate: float | None = None
) -> tuple[Attempts, float]:
    """The table of attempts, and their total rate. `sizes` are those of the classes.

    If a total `rate` is given, attempts at nothing fill it up.
    """
    (service, service_pace), (repair, repair_pace) = map(_phases, laws_of(model))
    idle_rate, top_speed = model.server_options.idle_failure_rate, _top_speed(model)
    ever_failed = starts_failed or np.any(model.failure_rate) or np.any(idle_rate)
    by_kind = [
        model.service_rate * service_pace * top_speed,
        model.failure_rate,
        model.repair_rate * model.repair.attempts * repair_pace * ever_failed,
        *([idle_rate] if np.any(idle_rate) else []),
    ]
    by_class, kinds = [each * sizes for each in by_kind], len(by_kind)
    batches = model.arrival_rate / model.server_options.batch_size
    total = np.cumsum(np.hstack([batches * sizes.sum(), *by_class]), dtype=float)
    filler = [] if rate is None else [0]
    total = np.append(total, [rate] * len(filler))
    attempts = Attempts(
        thresholds=_thresholds(total[:-1] / total[-1]),
        kinds=np.repeat(
            [*range(1 + kinds), NOTHING], [1, *[len(sizes)] * kinds, len(filler)]
        ).astype(np.int32),
        firsts=np.hstack([0, *[np.cumsum(sizes) - sizes] * kinds, filler]).astype(np.uint32),
        sizes=np.hstack([sizes.sum(), *[sizes] * kinds, [1] * len(filler)]).astype(np.uint32),
        class_of=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        service=service,
        repair=repair,
        top_speed=np.asarray(top_speed, float_type(model)),
    )
    return attempts, total[-1]


def _phases(law: Law) -> tuple[Phases, float]:
    """The outcomes of attempts that come at the rate of the quickest phase; and that rate."""
    pace = -law.generator.diagonal().min()
    stays = np.eye(len(law.initial)) + law.generator / pace
    return Phases(_thresholds(law.initial.cumsum()), _thresholds(stays.cumsum(1))), pace


def _thresholds(chances: np.ndarray) -> np.ndarray:
    return np.clip(chances * 2.0**32, 0, 2**32 - 1).astype(np.uint32)


def _top_speed(model: Farm) -> float:
    options = model.server_options
    if options.service_speed is None:
        return 1.0
    lengths = np.append(np.arange(1, _LENGTHS_TRIED), ENDLESS)
    factors = speed_factors(model, np.minimum(lengths, options.buffer or ENDLESS))
    if not factors.max() <= _MOST_SPEEDUP * factors[0]:
        raise InputError.of(
            "service_speed",
            repr(options.service_speed),
            f"cannot be simulated: it rises more than {_MOST_SPEEDUP:,} times. Give it a ceiling, "
            "or give the farm a `buffer`.",
        )
    return factors.max()
