"""Logs as they come: their formats, columns, times and faulty rows."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import close

import mfjax as mf
from mfjax.io import cells, text
from mfjax.logs.times import read_quantities, read_times

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")

# 20 outages of 90 minutes, a day apart, on 4 of 10 servers.
STARTS = pd.Series(pd.date_range("2026-03-01 08:00", periods=20, freq="D"))
LOG = pd.DataFrame(
    {"host": list("abcé") * 5, "start": STARTS, "end": STARTS + pd.Timedelta("90min")}
)
SPAN = 19 * 86_400 + 5400
WANTED = {"mttr": 5400, "mtbf": (10 * SPAN - 20 * 5400) / 20}
CSV = LOG.to_csv(index=False)


@pytest.fixture
def fit(tmp_path):
    def fit(content, **options):
        (path := tmp_path / "log").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return mf.fit(**{"servers": 10, "incidents": path, "replay": False} | options)

    return fit


def written(pattern):
    return LOG.to_csv(index=False, date_format=pattern)


def numbered(unit, origin="1970-01-01"):
    times = {x: (LOG[x] - pd.Timestamp(origin)) / pd.Timedelta(unit) for x in ("start", "end")}
    return LOG.assign(**times)


def workbook():
    LOG.to_excel(file := io.BytesIO(), index=False, startrow=2)
    return file.getvalue()


def zipped(*names):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, CSV)
    return file.getvalue()


def as_events(down="down", up="up"):
    events = LOG.melt("host", var_name="event", value_name="time")
    return events.replace({"start": down, "end": up}).sample(frac=1, random_state=0)


RECORDS = json.loads(LOG.to_json(orient="records", date_format="iso"))
FORMS = {
    "csv": CSV,
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zstandard": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "zip": zipped("log.csv", "__MACOSX/._log.csv"),
    "parquet": LOG.astype({"host": "category"}).to_parquet(),
    "parquet with durations": LOG.assign(duration=LOG["end"] - STARTS)
    .drop(columns="end")
    .to_parquet(),
    "dates and times apart": LOG.assign(
        **{f"{x} date": LOG[x].dt.strftime("%d.%m.%Y") for x in ("start", "end")},
        **{x: LOG[x].dt.strftime("%H:%M") for x in ("start", "end")},
    ).to_csv(index=False),
    "a number as a heading": LOG.assign(**{"99.9%": "no"}).to_csv(index=False),
    "a status of each ticket": LOG.rename(columns={"start": "time"})
    .assign(status="resolved")
    .to_csv(),
    "utf-16": CSV.replace("\n", "\r\n").encode("utf-16"),
    "title and semicolons": "Tickets;;\n\n" + CSV.replace(",", " ; "),
    "xlsx": workbook(),
    "json": "\ufeff" + json.dumps(RECORDS, indent=2),
    "pasted json": f"```json\n// Tickets\n{json.dumps(RECORDS)}\n```",
    "wrapped json": json.dumps({"count": 20, "tickets": RECORDS}),
    "json lines": gzip.compress("\r\n".join(map(json.dumps, RECORDS)).encode()),
    "day first": written("%d.%m.%Y %H:%M"),
    "month first": written("%m/%d/%y %I:%M:%S %p"),
    "named months": written("%a, %d %b %Y %H:%M:%S GMT"),
    "offsets": LOG.assign(
        start=STARTS.dt.tz_localize("UTC").dt.tz_convert("America/St_Johns"),
        end=LOG["end"].dt.strftime("%Y%m%dT%H%M%SZ"),
    ).to_csv(index=False),
    "epoch seconds": numbered("1s").to_csv(index=False),
    "epoch milliseconds": numbered("1ms").to_json(orient="records"),
    "hours with commas": numbered("1h", "2026-03-01")
    .rename(columns={"start": "Start (h)", "end": "end_hours"})
    .to_csv(index=False, sep=";", decimal=","),
    "durations": LOG.drop(columns="end").assign(duration="0-01:30:00").to_csv(index=False),
    "events": as_events("FAULT_START", "fault_end").to_csv(index=False),
    "twice": CSV + CSV,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_in_pieces", [False, True])
def test_every_form_gives_the_same_cluster(fit, form, is_in_pieces, monkeypatch):
    if is_in_pieces:
        monkeypatch.setattr(text, "BLOCK", 211)
        monkeypatch.setattr(cells, "_CHUNK", 7)
    close(fit(FORMS[form]).model.parameters, WANTED, 1e-12)


def test_what_the_file_cannot_tell_can_be_given(fit):
    close(mf.fit(servers=10, incidents=LOG).model.parameters, WANTED, 1e-12)
    renamed = numbered("1D", "2026-01-01").rename(columns={"host": "box", "end": "Back"})
    found = fit(renamed.to_csv(), columns={"server": "box", "end": "back"}, time_unit="d")
    close(found.model.parameters, WANTED, 1e-12)
    found = fit(as_events("0", "1").to_csv(), events={"down": 0, "up": 1})
    close(found.model.parameters, WANTED, 1e-12)
    for form in "%y/%m/%d %H:%M", "%y%m%d%H%M":
        close(fit(written(form), date_format=form).model.parameters, WANTED, 1e-12)
    lengths = LOG.drop(columns="end").assign(duration_s="5,400").to_csv()
    close(fit(lengths, decimal=".").model.parameters, WANTED, 1e-12)
    close(fit(lengths, decimal=",").model.mttr, 5.4, 1e-7)
    early = LOG[:12].to_csv(index=False, date_format="%m/%d/%Y %H:%M")
    close(
        fit(early, day_first=False).model.mtbf, (10 * (11 * 86_400 + 5400) - 12 * 5400) / 12, 1e-12
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (LOG[:12].to_csv(date_format="%d/%m/%Y %H:%M"), "ambiguous.*day_first"),
        (written("%d/%m/%Y %H:%M") + "a,03/25/2026 1:00,", "Row 14 has the day first, and row 22"),
        (written("%y-%m-%d %H:%M"), "as if the year came first"),
        (CSV + "a,2026-04-01T00:00Z,", "row 2 has no offset and row 22 has an offset"),
        (numbered("1h", "2026-03-01").to_csv(), "plain numbers.*time_unit"),
        (CSV.replace("host", "box"), r"the server.*\['box', 'start', 'end'\].*columns="),
        (LOG.assign(closed=LOG["end"]).to_csv(), "may be 'end' or 'closed'"),
        (CSV.replace("start,end", "end,start"), r"ends before its start \(row 2, row 3"),
        (written("%Y-%m-%d %H:%M CET"), "not clearly a date.*CET"),
        (as_events("0", "1").to_csv(), "which of the events.*events="),
        (LOG.drop(columns="end").assign(duration=5).to_csv(), "duration_unit"),
        (LOG.assign(host=range(20)).to_csv(), "servers=10 is fewer than the 20"),
        (LOG[:3].to_csv(), "too few outages"),
        (gzip.compress(CSV.encode())[:-20], "gzip file is damaged"),
        (json.dumps(RECORDS)[:-20], "Row 20 is not valid JSON"),
        ("host,start,end\n", "no rows"),
        ("", "No row is a header"),
        (written("%y%m%d%H%M"), "may be dates.*date_format"),
        (LOG.drop(columns="end").assign(duration_s="5,400").to_csv(), "ambiguous.*decimal"),
        (zipped("a.csv", "b.csv"), r"holds \['a.csv', 'b.csv'\]"),
        (lzma.compress(CSV.encode())[:-20], "xz file is damaged"),
        (FORMS["zstandard"][:-20], "Zstandard file is damaged"),
        (FORMS["parquet"][:-20], "Parquet file is damaged"),
    ],
    ids=range(23),
)
def test_what_is_in_doubt_is_refused(fit, content, words):
    with pytest.raises(mf.InputError, match=rf"log: .*{words}"):
        fit(content)


def test_rows_that_are_merged_open_or_faulty_are_counted(fit):
    more = [
        "A,2026-03-01 09:00,2026-03-01 10:30",  # an hour more
        "x,,2026-03-01 10:00",  # two hours
        "y,2026-03-20 06:30,",  # three hours
        "a,2026-03-02 12:00,",
        "b,2026-03-05 12:00,2026-03-05 11:00",
        "c,1970-01-01,2026-03-05 11:00",
    ]
    with pytest.warns(mf.AccuracyWarning, match=r"ends before its start \(row 46\)"):
        found = fit(CSV + CSV.partition("\n")[2] + "\n".join(more))
    down = 20 * 5400 + 6 * 3600
    close(found.model.parameters, {"mttr": down / 21, "mtbf": (10 * SPAN - down) / 21}, 1e-12)
    assert found.accounts["incidents"].counts == {
        "left out: a time lies far from all the others": 1,
        "left out: it ends before its start": 1,
        "left out: open, though its server was up in between": 1,
        "merged into an outage of the same server": 21,
        "kept, but open when the window begins": 1,
        "kept, but open when the window ends": 1,
    }


def test_events_that_nest_repeat_or_lack_their_partner(fit):
    hours = {"n": "d0 d1 u2 d3 u4 u5", "r": "d0 d1 u2 u3 u4 d6 d7 u8 d9 d9 u9", "o": "u2 d22"}
    more = [
        {
            "host": host,
            "event": {"d": "down", "u": "up"}[x[0]],
            "time": STARTS[0] + pd.Timedelta(hours=int(x[1:])),
        }
        for host, events in hours.items()
        for x in events.split()
    ]
    window = "2026-03-01 08:00", "2026-03-21 08:00"
    found = fit(pd.concat([as_events(), pd.DataFrame(more)]).to_csv(), window=window)
    down = 20 * 5400 + 3600 * (5 + (3 + 2 + 0) + (2 + 480 - 22))
    close(found.model.parameters, {"mttr": down / 25, "mtbf": (200 * 86_400 - down) / 25}, 1e-12)


def test_times_agree_with_pandas_and_impossible_ones_are_not_read():
    seconds = np.random.default_rng(0).uniform(0, 3e9, 500).round(3)
    moments = pd.to_datetime(seconds, unit="s", utc=True).round("ms").tz_convert("Asia/Kathmandu")
    for form in "%Y-%m-%dT%H:%M:%S.%f%z", "%d/%b/%Y:%H:%M:%S.%f %z":
        close(read_times(column(moments.strftime(form)), ".").values, seconds, 0, 1e-6)
    impossible = ["2026-02-29", "2026-01-01 25:00", "13/13/2026", "1 May 2026 13:00 PM", "soon"]
    assert np.isnan(read_times(column(impossible), ".").values).all()
    durations = {
        **dict.fromkeys(["2-03:04:05", "2.03:04:05", "2d 03:04:05", "P2DT3H4M5S"], 183_845),
        **dict.fromkeys(["1,5 h", "1h30m", "90 minutes", "5400"], 5400),
        **dict.fromkeys(["05:30", "1/s", "#DIV/0!"], np.nan),
        "1 day, 0:00:01.5": 86_401.5,
        "0.250, 0.500 : -": 0.75,
    }
    np.testing.assert_equal(read_quantities(column(durations), ",").values, [*durations.values()])


def column(cells):
    return pa.chunked_array([list(cells)])
