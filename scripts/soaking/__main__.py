"""Runs random cases until the time is up, prints each failure as a run file, and ends with a tally."""

import argparse
import gc
import logging
import os
import signal
import sys
import time
from collections import Counter
from multiprocessing.connection import wait

# Idle threads of the linear algebra spin, which would count against a case's CPU time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: F401  Imported once here, and not in every child.

from soaking.cases import DEFAULT_KINDS, KINDS
from soaking.children import Child

_COLUMNS = (
    "cases",
    "seconds",
    "points",
    "wrong",
    "flagged",
    "refused",
    "stiff",
    "no twin",
    "kills",
)


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    add = parser.add_argument
    add(
        "minutes",
        type=float,
        nargs="?",
        default=5.0,
        help="default: 5; 0 runs one case of each kind",
    )
    add("--only", choices=KINDS, action="append", help="one kind of case; may be repeated")
    add("--seed", type=int, default=0, help="of the first case of each kind")
    add("--jobs", type=int, default=1, help="cases to run at a time")
    add(
        "--cpu",
        action="store_true",
        help="count the minutes in the cases' CPU time, not on the clock",
    )
    add("--cap", type=int, default=180, help="CPU seconds after which a case fails; default: 180")
    add("--memory", type=float, default=6, help="GB after which a case fails; default: 6")
    add("--flagged", action="store_true", help="print the flagged points too")
    add("--verbose", action="store_true", help="print a line for every case")
    add(
        "--kills", type=int, default=0, help="run only faults, until that many processes are killed"
    )
    options = parser.parse_args()
    if min(options.jobs, options.cap, options.memory) <= 0 or options.seed < 0:
        parser.error("--jobs, --cap and --memory must be positive, and --seed must not be negative")
    if options.kills:
        options.only, options.minutes = ["faults"], 0
    return options


def soak(options: argparse.Namespace, tallies: dict[str, Counter], failures: Counter) -> None:
    """Keep `jobs` cases running, always of the kind that has had the least CPU time."""
    began, started, running = time.monotonic(), Counter(), []

    def spent(kind: str) -> tuple[bool, float]:
        """A case that is still running counts as an average one, or as 10 s if it is the first."""
        tally = tallies[kind]
        return started[kind] > 0, started[kind] * (
            tally["seconds"] / tally["cases"] if tally["cases"] else 10
        )

    def is_more_wanted() -> bool:
        total = sum(tallies.values(), Counter())
        elapsed = total["seconds"] if options.cpu else time.monotonic() - began
        return (
            elapsed < 60 * options.minutes
            or len(started) < len(tallies)
            or total["kills"] < options.kills
        )

    try:
        while running or is_more_wanted():
            while len(running) < options.jobs and is_more_wanted():
                kind = min(tallies, key=spent)
                running.append(
                    Child(
                        kind, options.seed + started[kind], options.cap, int(options.memory * 1e9)
                    )
                )
                started[kind] += 1
            for child in wait(running) if running else ():
                if child.receive():
                    continue
                running.remove(child)
                report, seconds = child.finish()
                tallies[child.kind].update(report.tally, cases=1, seconds=seconds)
                failures.update((child.kind, check) for check in report.failures)
                if options.verbose:
                    print(
                        f"# {child.kind} {child.seed}: {seconds:.1f} s, {dict(report.tally)}",
                        flush=True,
                    )
                for text in report.wrong + report.flagged * options.flagged:
                    print(
                        f"---\n# scripts/soak 0 --only {child.kind} --seed {child.seed}\n{text}",
                        flush=True,
                    )
    finally:
        for child in running:
            child.stop()


def main() -> int:
    """Soak, print the tally even after an interrupt, and return 1 if anything was wrong."""
    options, failures = parse_options(), Counter()
    tallies: dict[str, Counter] = {kind: Counter() for kind in options.only or DEFAULT_KINDS}
    logging.getLogger("ddesweep").setLevel(logging.ERROR)
    # Tracing makes millions of objects, and each collection would visit those of the imports too.
    gc.freeze()
    gc.set_threshold(100_000)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        soak(options, tallies, failures)
    except KeyboardInterrupt:
        print("# Interrupted. The cases that were running are not counted.")
    print(f"# {'':10}" + "".join(f"{column:>10}" for column in _COLUMNS))
    for kind, tally in tallies.items():
        print(f"# {kind:10}" + "".join(f"{tally[column]:>10,.0f}" for column in _COLUMNS))
    for (kind, check), count in sorted(failures.items()):
        print(f"# {kind}: '{check}' failed in {count} of {tallies[kind]['cases']} cases")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
