"""Runs benchmarks by name, on one core."""

import argparse
import os
from importlib import import_module
from tempfile import TemporaryDirectory

from benchmarks.measuring import describe_machine, keep_to_one_core

BENCHMARKS = {
    "chart": "charts.main_job",
    "breakdown": "breakdown.main_job",
    "large": "charts.large",
    "models": "charts.other_models",
    "ring": "charts.ring",
    "dense": "large_charts.dense",
    "sparse": "large_charts.sparse",
    "diffusion": "large_charts.diffusion",
    "growth": "charts.growth",
    "small": "charts.small",
    "simulation": "simulation.grid",
    "attractors": "maps.li_plane",
    "verdicts": "maps.other_planes",
    "stiff": "stiff.oregonators",
    "lyapunov": "lyapunov.mackey_glass",
    "network": "networks.two_hundred",
    "scale": "scale.growth",
    "huge": "scale.two_cores",
    "switching": "switching.curves_and_crossings",
    "milling": "cycles.milling",
    "cycle": "cycles.li_patch",
    "branches": "cycles.diagram",
    "neutral": "delay_charts.neutral",
    "distributed": "delay_charts.distributed",
    "kinds": "delay_runs.against_jitcdde",
    "checks": "checks.beside_the_last_release",
    "gpu": "devices.against_the_cpu",
    "problems": "delay_problems.errors",
}

parser = argparse.ArgumentParser(prog="scripts/benchmark")
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
names = parser.parse_args().names or [name for name in BENCHMARKS if name != "gpu"]
for name in set(names) - set(BENCHMARKS):
    parser.error(f"there is no '{name}'; choose from {', '.join(BENCHMARKS)}")

keep_to_one_core()
print(describe_machine())
for name in names:
    print(f"\n## {name}", flush=True)
    module, function = BENCHMARKS[name].split(".")
    with TemporaryDirectory() as cache:  # so that a first run is one
        os.environ["DDESWEEP_CACHE"] = cache
        getattr(import_module(f"benchmarks.{module}"), function)()
