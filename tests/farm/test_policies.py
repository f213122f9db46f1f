"""Users' policies, and repair crews."""

import pytest
from support import close

import mfjax as mf
from examples.own_policy import SometimesProbe


def test_own_policies_take_the_level_path():
    class Plain(mf.Repair):
        unused: float = 1  # XLA aborts on a kernel that ignores an argument

        def repairs(self, failed, down):
            return mf.any_of(failed, 2.0)

    model = mf.paper_model("II").replace(routing=SometimesProbe(2, probing=1), repair=Plain())
    close(mf.equilibrium(model, method="levels").mean_queue, 1.088224, 1e-6)
    assert mf.equilibrium(model.replace(failure_rate=50), throw=False).status.name == "unstable"


def test_routing_without_a_rule_is_not_simulated():
    class Blind(mf.Routing):
        def intensities(self, level):
            return 1, 1

    with pytest.raises(mf.InputError, match="give it a `choose` method"):
        mf.simulate(mf.paper_model(routing=Blind()), servers=5)


def test_a_policy_that_loses_jobs_is_refused():
    class Leaky(mf.Routing):
        def intensities(self, level):
            return 1, 0

    with pytest.raises(mf.InputError, match="Leaky loses or invents jobs"):
        mf.paper_model().replace(routing=Leaky())


@pytest.mark.parametrize("failure_rate", [0, 2])
@pytest.mark.parametrize(("share", "d2"), [(0, 3), (1, 1), (0.3, 1)])
@pytest.mark.slow
def test_a_crew_meets_the_other_policies_at_its_ends(share, d2, failure_rate):
    model = mf.paper_model("IV", d2=d2, failure_rate=failure_rate)
    crew = model.replace(repair=mf.RepairCrew(3, share))
    found, wanted = (mf.sensitivities(m) for m in (crew, model))
    close(found.measures, wanted.measures, 1e-12)
    rates = {name: x for name, x in wanted.gradient["mean_queue"].items() if name != "d2"}
    close(found.gradient["mean_queue"], rates, 1e-10)


def test_a_wrong_attribute_of_a_level_lists_the_right_ones():
    class Router(mf.Routing):
        def intensities(self, level):
            return level.workin, 0

    class Mender(mf.OwnRepairman):
        def speed_at(self, level):
            return level.workin

    for policy in {"routing": Router()}, {"repair": Mender()}:
        with pytest.raises(AttributeError, match=r"mean 'working'.*failed_longer, down, longer"):
            mf.paper_model().replace(**policy)
