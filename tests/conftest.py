import pytest
from hypothesis import HealthCheck, settings
from processes import SWEEP, contents

from ddesweep.cli import dispatch

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns its status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = dispatch([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The files of the store that `SWEEP` gives on one worker."""
    store = tmp_path_factory.mktemp("undisturbed") / "a.zarr"
    assert dispatch(["run", *SWEEP, "cluster.workers=1", f"out={store}"]) == 0
    return contents(store)
