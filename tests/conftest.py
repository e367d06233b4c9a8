import gc
import os
import subprocess
import sys
import tempfile

import pytest
from hypothesis import HealthCheck, settings
from processes import SWEEP, contents

from ddesweep.cli import dispatch
from ddesweep.clusters.local import ONE_THREAD

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# The tests are many small runs on busy cores. Threads would only wait for each other.
ONE_CORE = ONE_THREAD | {"JAX_CPU_ENABLE_ASYNC_DISPATCH": "0"}
# These compile in a third of the time. test_devices.py checks the kernels without them too.
QUICK_XLA = (
    "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false "
    # The emitters that are left cannot fuse a whole loop that has a barrier in it.
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
)
gc.set_threshold(100_000)  # tracing makes millions of objects, and each collection visits them all


def pytest_configure(config):
    """Test workers and the commands that they start share what they compile, for this run only."""
    if hasattr(config, "workerinput"):
        return
    os.environ.update(ONE_CORE)
    quick = {"XLA_FLAGS": f"{QUICK_XLA} {os.environ.get('XLA_FLAGS', '')}"}
    # XLA aborts on a flag that it has lost.
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    if not subprocess.run(probe, env=os.environ | quick, capture_output=True).returncode:
        os.environ.update(quick)
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    os.environ["DDESWEEP_CACHE"] = folder.name


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns its status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = dispatch([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def always_tracking(monkeypatch):
    """Keeps small grids on the fast path, which they would leave to the dense method."""
    monkeypatch.setattr("ddesweep.kernels.host.roots.grid._FEW", 0)
    monkeypatch.setattr("ddesweep.kernels.host.roots.grid._LEFT_TO_DENSE", 0)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The files of the store that `SWEEP` gives on one worker."""
    store = tmp_path_factory.mktemp("undisturbed") / "a.zarr"
    assert dispatch(["run", *SWEEP, "cluster.workers=1", f"out={store}"]) == 0
    return contents(store)
