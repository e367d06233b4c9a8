"""The soak's known answers, its verdicts, and its caps on a case."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soaking
import yaml
from soaking import cases, parts, trials
from soaking.comparisons import compare

import ddesweep
from ddesweep.kernels.model.description import build_model

DRAWN = [kind for kind in cases.DEFAULT_KINDS if kind not in ("twins", "faults")]


class Drawn(Exception):
    """Stops a case at its first run, and carries that run's config."""


def first_config(kind, seed):
    with pytest.raises(Drawn) as stopped:
        cases.run_case(kind, seed)
    return stopped.value.args[0]


@pytest.mark.parametrize("kind", DRAWN)
def test_a_seed_gives_one_valid_run_file(kind, monkeypatch):
    def stop(config):
        raise Drawn(config)

    monkeypatch.setattr(trials, "run", stop)
    for seed in range(13):
        config = first_config(kind, seed)
        assert yaml.safe_load(yaml.safe_dump(config)) == first_config(kind, seed)
        assert build_model(config["model"]).system.states


def test_the_critical_gains_of_a_pure_delay():
    found = parts.find_critical_gains(lambda root: np.exp(-root) / (root + 1e-15), 10)
    assert np.allclose(sorted(found), [(np.pi / 2, 1)] * 2 + [(5 * np.pi / 2, 1)] * 2)


def test_brief_doses_sum_like_impulses():
    expected = np.exp(-0.3 * (7.6 - np.arange(8))).sum()
    assert parts.make_dose(1e-12, "width").filtered(0.3, 7.6) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("got", "failed"),
    [
        ({"regime": "periodic", "period": 2.0}, []),
        ({"regime": "periodic", "period": 2.01}, ["period"]),
        ({"regime": "periodic", "period": np.nan}, ["period"]),
        ({"regime": "equilibrium"}, ["false equilibrium"]),
        ({"regime": "undecided"}, []),
        ({"regime": "chaotic"}, ["false chaotic"]),
        ({"regime": "chaotic", "evidence": "observed"}, []),
    ],
)
def test_only_a_wrong_verdict_fails(got, failed):
    right = {"regimes": {"periodic"}, "period": 2.0}
    assert [check for check, _, _ in compare("attractors", got, right, 0)] == failed


def test_a_fault_of_large_grids_is_found_and_reproduced(monkeypatch):
    def miscounted(config):
        result = true(config)
        return result.assign(n_unstable=result.n_unstable + 2 * (result.status.size > 100))

    true = trials.run
    assert cases.run_case("stability", 3).failures == {}
    monkeypatch.setattr(trials, "run", miscounted)
    report = cases.run_case("stability", 3)
    assert report.failures["count"] > 1000
    assert ddesweep.run(yaml.safe_load(report.wrong[0])).status.size > 100


# The real command, with a product that misbehaves in another way for each kind of case.
MISBEHAVING = """
import os, sys
from soaking import __main__ as soak, report

def misbehave(config):
    while config["task"] == "stability":
        pass
    if config["task"] == "floquet":
        bytearray(10**10)
    if config["task"] == "simulate":
        os.abort()
    raise ZeroDivisionError

report.run_sweep = misbehave
sys.exit(soak.main())
"""


def test_a_case_that_runs_out_or_crashes_is_a_failure_with_a_run_file():
    expected = {
        "stability": "out of time",
        "floquet": "out of memory",
        "simulate": "crash",
        "attractors": "crash",
    }
    options = ["0", "--cap=1", "--jobs=2", *(f"--only={kind}" for kind in expected)]
    done = subprocess.run(
        [sys.executable, "-c", MISBEHAVING, *options],
        env=os.environ | {"PYTHONPATH": str(Path(soaking.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert {config["task"] for config in yaml.safe_load_all(done.stdout)} == set(expected)
    for kind, check in expected.items():
        assert f"# {kind}: '{check}' failed in 1 of 1 cases" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("crossings", 3),
        ("curves", 3),
        ("floquet", 0),
        ("simulate", 2),
        ("attractors", 7),
        ("branches", 2),
    ],
)
def test_a_case_of_each_task_is_clean(kind, seed):
    report = cases.run_case(kind, seed)
    assert report.tally["points"] > report.tally["flagged"]
    assert report.wrong == []
