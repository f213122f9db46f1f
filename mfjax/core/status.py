"""Why a solve has no answer, and what to do about it."""

import enum
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import InputError, SolveError, in_python, spelt, warn_of_accuracy
from mfjax.core.model import Model
from mfjax.core.public import public
from mfjax.core.runtime.modules import Module
from mfjax.core.runtime.tracing import PyTree, Real, concrete_tree, concrete_value, float_type
from mfjax.core.runtime.xla import computed_once

REMEDIES = "Use fewer retries, a longer timeout, a buffer, or more servers."

_TURN_ON_FLOAT64 = (
    'Turn on float64 with jax.config.update("jax_enable_x64", True) before you make any array, '
    "and give no values in float32."
)


@public
class Code(enum.IntEnum):
    """Outcomes of a solve. Sweeps store these numbers, so they never change.

    Those below 10 have an answer.
    """

    OK = 0
    ROUGH = 1
    NEAR_KINK = 2
    INHERITED_MEASURES = 3
    BRIEF_OUTAGES = 4
    CREW_FALLS_BEHIND = 5
    OVERLOAD = 6
    SERIES_DIVERGES = 7
    MAY_COLLAPSE = 8
    LATE_TOGETHER = 9
    INVALID = 10
    UNSTABLE = 11
    NO_EQUILIBRIUM = 12
    TOO_DEEP = 13
    TOO_FEW_LEVELS = 14
    NOT_SETTLED = 15
    DIVERGED = 16
    UNSTABLE_POINT = 17
    DEGENERATE = 18
    OUT_OF_STEPS = 19
    LARGE_CORRECTION = 20
    KINK = 21
    TOO_SHORT = 22
    NOT_CONSERVED = 23
    TOO_LARGE = 24
    NOT_UNIQUE = 25
    COLLAPSED = 26
    BRANCH_LOST = 27
    NEEDS_FLOAT64 = 28
    DISCONTINUOUS = 29


def message_of(code: Code) -> str:
    look = in_python(" Look at its `trajectory`.")
    return {
        Code.OK: "ok",
        Code.ROUGH: (
            "The correction for this many servers is rough: it exceeds a quarter of the state, or "
            "d1 is between 1 and 1.5 (1.9 for two terms), where it converges slowly; or losses "
            "are rare events, which it can understate by orders of magnitude. Confirm it with "
            f"{spelt('simulate')}."
        ),
        Code.NEAR_KINK: (
            "The drift has a kink within reach of the fluctuations of this many servers, which "
            f"the correction does not see. Confirm it with {spelt('simulate')}."
        ),
        Code.INHERITED_MEASURES: (
            "This subclass changes how jobs leave or servers fail, so the throughput, flow_gap, "
            "mean_response_time or failure_frequency that it inherits may not hold. Override "
            "`summarise` to give its own, or to drop them. Queue lengths and availability hold."
        ),
        Code.BRIEF_OUTAGES: (
            "Outages are too brief for this method, which lets the queues settle after each "
            "failure and repair. Availability holds, but confirm response times with "
            f"{spelt('simulate')}."
        ),
        Code.CREW_FALLS_BEHIND: "The crew cannot keep up with the failures. Add technicians.",
        Code.OVERLOAD: (
            "The cluster is overloaded for a share of the time that matters. Add servers."
        ),
        Code.MAY_COLLAPSE: f"A collapse under retries is expected within a month. {REMEDIES}",
        Code.COLLAPSED: f"The traffic is beyond the tipping traffic, so it collapses. {REMEDIES}",
        Code.LATE_TOGETHER: (
            "Here attempts are late together, in long queues, bursts or outages, and the method "
            "takes them as independent. So failure_probability may be far higher than it says. "
            f"Confirm it with {spelt('simulate')}."
        ),
        Code.BRANCH_LOST: "The branch was lost before the end of its range.",
        Code.NEEDS_FLOAT64: (
            "float32 is too coarse for this system: it is very near saturation, or it is a cluster "
            f"that is very large, has a timeout or follows a cycle. {_TURN_ON_FLOAT64}"
        ),
        Code.SERIES_DIVERGES: (
            "The series in 1/N does not converge for so few servers: its second term is not small "
            f"beside its first, or tails stop falling. Confirm it with {spelt('simulate')}."
        ),
        Code.LARGE_CORRECTION: (
            "The correction is too large to trust: for this many servers it exceeds half of the "
            f"state. Use more {spelt('servers')}, or {spelt('simulate')}."
        ),
        Code.TOO_LARGE: (
            "The levels that matter hold more numbers than the 1/N² term takes. Use "
            f"{spelt('terms', 1)}, or {spelt('simulate')}."
        ),
        Code.NOT_UNIQUE: (
            "Under this routing policy the level recursion may have several solutions. Pass "
            f"{spelt('method', 'ode')}, for the one that an empty farm reaches."
        ),
        Code.KINK: (
            "The drift has a kink at or beside the equilibrium, so the error of the mean field is "
            f"not of order 1/N. Use {spelt('simulate')}."
        ),
        Code.TOO_SHORT: (
            f"The run is too short to trust. Raise {spelt('horizon')}, {spelt('warmup')} or "
            f"{spelt('max_events')}."
        ),
        Code.INVALID: "An input is not valid."
        + in_python(" The same call outside `jit` and `vmap` says which."),
        Code.UNSTABLE: "The system is unstable: queues grow without bound. Lower the arrival "
        "rate, or add service or repair capacity.",
        Code.NO_EQUILIBRIUM: (
            "These equations have no equilibrium here: queues grow without bound. Lower the "
            "arrival rate; or, for the printed equations, use the described system."
        ),
        Code.TOO_DEEP: (
            "The system is so close to saturation that its tail needs more levels than the depth "
            "limit. Lower the arrival rate, or raise d1."
        ),
        Code.TOO_FEW_LEVELS: "Too few levels: the state is cut off where its tail still matters. "
        "Give it more.",
        Code.NOT_SETTLED: (
            "The state does not settle: it cycles, or converges too slowly for this "
            f"precision.{look}"
        ),
        Code.DIVERGED: "The state diverges, or the vector field is not finite along its way."
        f"{look}",
        Code.UNSTABLE_POINT: (
            "The state rests on an unstable point, which any disturbance leaves. Start a little "
            "away from it."
        ),
        Code.DEGENERATE: (
            "The state comes to rest where the Jacobian is singular, as on a line of equilibria, "
            "so it has no implicit derivatives. Use `trajectory` with a late time."
        ),
        Code.NOT_CONSERVED: (
            "A total that is conserved at the start and at rest changes on the way between them. "
            "So where the state rests depends on its path, and has no implicit derivatives. Use "
            "`trajectory` with a late time."
        ),
        Code.DISCONTINUOUS: (
            "The drift is discontinuous where the state has come to, and the state slides along "
            "that jump. Smooth the switch: for `x > 0`, use a weight such as `x / (x + 1e-6)`. Or "
            "follow the path in small fixed steps, by `trajectory` with `solver=diffrax.Euler()`, "
            "`stepsize_controller=diffrax.ConstantStepSize()` and `dt0`."
        ),
        Code.OUT_OF_STEPS: (
            "The integrator ran out of steps, or the state diverged. If rates are far apart pass "
            f"`stiff=True`; for a long run raise {spelt('max_steps')}."
        ),
    }[code]


def first_of(*cases: tuple[Real, Real]) -> Array:
    """The code of the first case whose condition holds, or `Code.OK`."""
    code = jnp.int8(Code.OK)
    for condition, candidate in reversed(cases):
        code = jnp.where(condition, jnp.int8(candidate), code)
    return code


def first_failure(*codes: Real) -> Array:
    """The first of the codes that has no answer; or else the first that is not `Code.OK`."""
    failures = [(jnp.logical_not(has_answer(code)), code) for code in codes]
    return first_of(*failures, *((code != Code.OK, code) for code in codes))


def has_answer(code: Real) -> Real:
    return code < Code.INVALID.value


@public
class Status(Module):
    """The outcome of a solve. Print it to learn why it failed and what to do.

    That of a batch can be indexed.

    Attributes:
        code: A value of `mfjax.Code`.
        model: The model that was solved.
        levels: The depth at which its queues were cut, if they were.
        swamped: For a fleet, the classes whose queues grow without bound.
        explanation: The cause and the remedy in this very case, if the solver could tell them.
    """

    code: Real
    model: Model
    levels: int | None = eqx.field(static=True, default=None)
    swamped: Array | None = None
    explanation: str = eqx.field(static=True, default="")

    @property
    def ok(self) -> Array:
        """Whether there is an answer."""
        return has_answer(self.code)

    @property
    def name(self) -> Any:
        """The outcome in a word or two, such as "unstable"; an array of them for a batch."""
        names = np.vectorize(lambda code: Code(int(code)).name.lower())(np.asarray(self.code))
        return names if names.ndim else str(names)

    def __getitem__(self, index: Any) -> "Status":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def __contains__(self, words: str) -> bool:
        return words in str(self)

    def __iter__(self) -> Iterator["Status"]:
        return (self[index] for index in range(len(self.code)))

    def __repr__(self) -> str:
        seen = concrete_tree(self)
        if seen is None:
            return f"Status({self.code})"
        if seen.code.ndim:
            names, counts = np.unique(seen.name, return_counts=True)
            return ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        return seen._explain()

    def remarks(self) -> list[str]:
        """What to print above a result: nothing, if all is well."""
        code = concrete_value(self.code)
        is_plain_ok = code is not None and not code.any() and not self.explanation
        return [] if is_plain_ok else [str(self)]

    def _explain(self) -> str:
        code, model = Code(int(self.code)), self.model
        if self.explanation:
            return self.explanation + self._advice_on_precision(code)
        if code == Code.INVALID:
            try:
                model.check()
            except InputError as error:
                return str(error)
        details = "" if has_answer(code) else model.diagnose(self)
        return f"{message_of(code)} {details}".strip() + self._advice_on_precision(code)

    def _advice_on_precision(self, code: Code) -> str:
        """Return words to add to the message of a failure that rounding can cause."""
        may_be_rounding = code in (Code.NOT_SETTLED, Code.DEGENERATE, Code.OUT_OF_STEPS)
        if not may_be_rounding or float_type(self.model) != np.float32:
            return ""
        return f" If this was solved in float32, rounding may be the cause. {_TURN_ON_FLOAT64}"

    def enforce(self, values: PyTree) -> PyTree:
        """Raise unless there is an answer. Under `jit`, using `values` does so."""
        if (code := concrete_value(self.code)) is None:
            failures = [code for code in Code if not has_answer(code)]
            index = jnp.searchsorted(jnp.array(failures), self.code, method="compare_all")
            messages = [message_of(code) + self._advice_on_precision(code) for code in failures]
            # Tied to a factor, not to the values, so that unused ones are still dropped.
            one = eqx.branched_error_if(jnp.int8(1), ~self.ok, index, messages)
            return jax.tree.map(lambda value: value * one, values)
        if not has_answer(code):
            raise (InputError if code == Code.INVALID else SolveError)(str(self))
        if code != Code.OK or self.explanation:
            warn_of_accuracy(str(self))
        return values

    def mask(self, values: PyTree) -> PyTree:
        """Where there is no answer, make the values NaN, and all their derivatives too."""
        zero_or_nan = computed_once(jnp.where(self.ok, 0, jnp.nan), self.code + 1)
        # Every derivative of this, in every parameter, has that factor too.
        parameters = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(self.model))
        term = zero_or_nan * jnp.exp(zero_or_nan * parameters)
        return jax.tree.map(lambda value: value + term.astype(value.dtype), values)
