"""The farms with options whose sweeps are timed, both beside CasADi and on a GPU."""

import mfjax as mf

BUFFER, CREW, IDLE_FAILURES, SCV = 6, 0.35, 1, 4

WITH_OPTIONS = {
    "a buffer of 6": mf.paper_model("IV", buffer=BUFFER),
    "health checks": mf.paper_model(
        "IV", routing=mf.HealthChecked(), on_failure="drop", idle_failure_rate=IDLE_FAILURES
    ),
    "technicians": mf.paper_model("IV", repair=mf.Technicians(CREW)),
}
HYPEREXPONENTIAL = mf.Hyperexponential(SCV)
