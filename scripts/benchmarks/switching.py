"""Curves and crossings, measured in calls of `tdscontrol`."""

import ddesweep
from benchmarks.measuring import report, timed
from benchmarks.root_peers import sample, tdscontrol_seconds

LI = ["model=stage_structured", "progress=false", "cluster.workers=1"]
CURVES = ["task=curves", "curves.plane={tau1:[0,10],tau2:[0,1.4]}"]
CROSSINGS = [
    "task=crossings",
    "crossings={along:tau1,start:0,stop:10}",
    "parameters.tau2=0.52",
    "axes={f:{start:1,stop:3,num:100},E:{start:1,stop:1.5,num:100}}",
]


def curves_and_crossings() -> None:
    """All curves of Li's plane, and the crossings in tau1 for 10,000 sets of f and E."""
    chart = ddesweep.run(
        {}, [*LI, "axes={tau1:{start:0,stop:10,num:50},tau2:{start:0,stop:1.4,num:50}}"]
    )
    call = tdscontrol_seconds(sample(chart, 500))
    report("one call of tdscontrol", f"{call * 1e6:.0f} µs")
    for label, overrides in (("curves", CURVES), ("crossings", CROSSINGS)):
        for state in ("with compilation", "once compiled"):
            seconds, result = timed(lambda overrides=overrides: ddesweep.run({}, [*LI, *overrides]))
            found = (
                f"{int(result.l1.count()):,} normal forms, {int((result.status != 0).sum())} not ok"
            )
            report(f"{label}, {state}", f"{seconds:.2f} s = {seconds / call:,.0f} calls; {found}")
