"""Models as TOML."""

import pytest
from support import DAY, REFERENCE, WEB, two_classes

import mfjax as mf
from examples.own_policy import SometimesProbe
from mfjax.io.fits import load_fit

TYPED = """\
# Our farm
Servers\xa0= "200"
MTBF = "30 days"
mttr = "4h"
traffic = "720000/min"
"Service time" = "12 ms"
"""


@pytest.mark.parametrize(
    "model",
    [
        WEB.replace(mttr=1e4 / 3, technicians=2.5, service_shape=mf.Hyperexponential(4)),
        mf.Cluster(400, 50, 1.5, failure_scv=0.1),
        mf.paper_model("IV", as_printed=True),
        mf.paper_model("I", repair_shape=mf.Erlang(2), on_failure="drop", idle_failure_rate=0),
        two_classes(repair=mf.RepairCrew(3, 0.2), names=['"\n[repair]', "νέο"], buffer=4),
        DAY.replace(repair_rate=[0, 0.1], d1=[1, 2.5]),
        mf.Periodic(WEB, "1 week", mttr=[1e4 / 3, 60], servers=[100, 200], service_scv=[1, 4]),
        mf.Periodic(two_classes(), 2, repair_rate=[[0, 1], [2, 3]], failure_rate=[0, 2]),
    ],
)
def test_a_model_comes_back_the_same(model, tmp_path):
    mf.save(model, path := tmp_path / "model.toml")
    assert path.read_text(encoding="utf-8").startswith("format_version = 1\n")
    assert mf.load(path) == model
    with pytest.raises(mf.InputError, match="exists"):
        mf.save(WEB, path)


def test_format_version_1_opens():
    shape = mf.PhaseType([1, 0], [[-3, 1], [0, -0.5]])
    wanted = WEB.replace(technicians=2, d1=3, buffer=10, failure_scv=0.5, service_shape=shape)
    assert mf.load(REFERENCE / "model-1.toml") == wanted
    day = mf.Periodic(WEB, "1d", traffic=[6000, 15000], technicians=[0, 3, 1])
    assert mf.load(REFERENCE / "periodic-1.toml") == day


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_as_people_type_it(tmp_path, encoding, newline):
    (path := tmp_path / "web.TOML").write_text(TYPED, encoding=encoding, newline=newline)
    assert mf.load(path) == WEB


def test_flat_names_and_policies_by_name(tmp_path):
    lines = "lambda=5", "mu=9", "alpha=2", "beta=5", 'routing="prefer-working"', "service_scv=4"
    (path := tmp_path / "farm.toml").write_text("\n".join([*lines, "d1=3"]))
    assert mf.load(path) == mf.paper_model("III", d1=3, service_shape=mf.Hyperexponential(4))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TYPED + "technicans = 2", "Did you mean 'technicians'"),
        (TYPED + "servers = 2", "servers is given twice"),
        (TYPED + "[periodic]\ntechnicians = [1, 2]", "has no period"),
        (TYPED + '[periodic]\nperiod = "1d"\ntechnicians = []', r"technicians=\[\] is not"),
        (TYPED + '[periodic]\nperiod = "1d"\ntecnicians = [1]', "Did you mean 'technicians'"),
        (TYPED + "[periodic]\nperiod = 24\ntechnicians = [1]", "period=24 has no unit"),
        (TYPED + "format_version = 3", "later mfjax"),
        (TYPED + 'model = "os.system"', "Unknown model"),
        (TYPED + "repair_rate = 2", "Unknown key of a Cluster"),
        (TYPED + "technicians = true", "technicians=True is not valid"),
        (TYPED + "[service_shape]\nscv = 4", "has no kind"),
        (TYPED + '[service_shape]\nkind = "Erlang"\nstage = 2', "Did you mean 'stages'"),
        (TYPED.replace('"4h"', "4h"), r"line 4.*quotes"),
        (TYPED.replace('"4h"', "4"), "mttr=4 has no unit"),
        ("", "needs servers"),
    ],
)
def test_slips_are_named(tmp_path, text, words):
    (path := tmp_path / "web.toml").write_text(text)
    with pytest.raises(mf.InputError, match=rf"web\.toml.*{words}"):
        mf.load(path)


def test_what_cannot_be_saved_leaves_no_file(tmp_path):
    with pytest.raises(mf.InputError, match="cannot hold SometimesProbe"):
        mf.save(mf.paper_model(routing=SometimesProbe(2, 1)), tmp_path / "own.toml")
    with pytest.raises(mf.InputError, match=r"goes in a \.toml"):
        mf.save(WEB, tmp_path / "web.nc")
    assert not [*tmp_path.iterdir()]


def test_a_file_of_version_2_keeps_its_fit(tmp_path):
    model, fit = mf.load(path := REFERENCE / "fit-2.toml"), load_fit(path)
    assert [x(model).mttr / 3600 for x in fit.scenarios()] == [18, 9]
    assert (fit.notes, fit.report[1].rows) == (["Failures come in waves."], [["mtbf", "60 d"]])
    (damaged := tmp_path / "x.toml").write_text(path.read_text().replace("1.5, ", ""))
    with pytest.raises(mf.InputError, match=r"\[fit\] is damaged"):
        load_fit(damaged)
