"""A few of the random cases that `scripts/soak` runs, and proof that its checks can fail."""

import numpy as np
import pytest
import yaml
from soaking.relays import check_relays
from soaking.report import Report
from soaking.searches import check_crossings, check_curves
from soaking.simulations import check_simulations
from soaking.spectra import check_stability
from soaking.terms import check_term_roots

import ddesweep


def checked(check, seed, *size):
    report = Report()
    with np.errstate(all="ignore"):
        check(seed, np.random.default_rng(seed), report, *size)
    assert report.tally["points"] > report.tally["no twin"]
    return report


@pytest.mark.usefixtures("always_tracking")
@pytest.mark.parametrize("seed", range(8))
def test_stability(seed):
    report = checked(check_stability, seed, (2, 3, 2))
    assert report.wrong + report.flagged == []


@pytest.mark.parametrize(
    ("check", "seed", "size"),
    [
        (check_crossings, 3, [2]),
        (check_crossings, 5, [2]),
        (check_curves, 7, []),
        (check_relays, 1, [3]),
        (check_simulations, 7, [(2, 2)]),
        (check_term_roots, 3, []),
    ],
)
def test_the_other_tasks(check, seed, size):
    report = checked(check, seed, *size)
    assert report.wrong + report.flagged == []


def test_a_wrong_point_comes_out_as_a_run_file(monkeypatch):
    from ddesweep.tasks.stability import Stability

    true = Stability.compute

    def miscounted(task, block):
        results = true(task, block)
        return results | {"n_unstable": results["n_unstable"] + 2}

    monkeypatch.setattr(Stability, "compute", miscounted)
    # The spot check would flag these points before the soak saw them.
    monkeypatch.setattr("ddesweep.computing.worker.spot_check", lambda *_: None)
    report = checked(check_stability, 5, (1, 1, 1))
    assert report.tally["wrong"] == report.tally["points"]
    assert ddesweep.run(yaml.safe_load(report.wrong[0])).status.size == report.tally["points"]
