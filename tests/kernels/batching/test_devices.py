"""No test here runs on a GPU. They check what can be checked without one."""

import json
import os
import re
import subprocess
import sys
from collections import Counter

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import SCALAR, WRIGHT, meanings, run, span
from processes import finish, start
from scipy.special import lambertw

import ddesweep
from ddesweep.kernels.batching import compiling, devices, widths
from ddesweep.kernels.compiled.elementary import Split
from ddesweep.kernels.host.roots.forms import forms_for
from ddesweep.kernels.host.roots.points import Points
from ddesweep.kernels.host.simulation import engines


def test_asking_for_a_missing_gpu_is_an_error(tmp_path):
    if devices.gpus("auto"):
        pytest.skip("this machine has a GPU")
    with pytest.raises(ddesweep.InputError, match="no GPU"):
        run(SCALAR, device="gpu", out=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_device_cpu_starts_no_accelerator_and_leaves_the_callers_jax_its_own(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "mock.py").write_text(
        "from jax.extend.backend import register_backend_factory\n"
        "def initialize():\n"
        "    register_backend_factory('mock', lambda: print('started') or 1 / 0, fail_quietly=True)\n"
    )
    program = (
        f"import ddesweep, jax; ddesweep.run({{'model': {SCALAR}, 'device': 'cpu'}})\n"
        "print('finished'); jax.devices()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["finished", "started"]


@pytest.fixture
def traffic(monkeypatch):
    """With the sizes for a device of 40 GB, the calls into XLA and the bytes that go in and out."""
    counts, call = Counter(), compiling.Compiled.__call__
    for module in (devices, engines):
        monkeypatch.setattr(module, "gpu_memory", lambda: 40 * 10**9)

    def counted(self, *arguments):
        result = call(self, *arguments)
        sent, back = jax.tree.leaves(arguments), jax.tree.leaves(result)
        staying = {leaf.shape for leaf in sent if isinstance(leaf, jax.Array)}
        counts["calls"] += 1
        counts["in"] += sum(leaf.nbytes for leaf in sent if not isinstance(leaf, jax.Array))
        counts["out"] += sum(leaf.nbytes for leaf in back if leaf.shape not in staying)
        return result

    monkeypatch.setattr(compiling.Compiled, "__call__", counted)
    monkeypatch.setattr(jax, "device_put", None)
    return counts


@pytest.mark.parametrize(
    ("config", "points", "calls", "each"),
    [
        ({}, 2**16, 40, 250),
        (
            {"task": "simulate", "simulate": {"t_end": 30, "lyapunov": 0, "check": False}},
            100,
            4,
            1200,
        ),
    ],
)
def test_a_block_for_a_gpu_takes_few_calls_and_bytes(
    traffic, config, points, calls, each, monkeypatch
):
    """The integrator's spot check takes a few short calls of its own, whatever the block's size."""
    monkeypatch.setattr(
        "ddesweep.kernels.host.simulation.integrator.spot_check_kernel", lambda *_: None
    )
    result = run(SCALAR, axes={"tau": span(0.5, 3, points)}, block_size=points, **config)
    assert (result.status == 0).all()
    assert traffic["calls"] <= calls
    assert max(traffic["in"], traffic["out"]) <= each * points


@pytest.mark.slow
def test_no_status_or_value_depends_on_the_lanes(monkeypatch):
    """Some points pass the step limit, and some need more history."""
    settings = {"t_end": 60, "lyapunov": 1, "max_steps": 4000, "rtol": 1e-8}
    model = {
        "equations": {"x": "-k*x + sin(k*t) - x(t - 8)"},
        "parameters": {"k": 1},
        "history": {"x": 1},
    }

    def simulated():
        return run(
            model, axes={"k": [0.5, 2, 4, 5, 6, 8, 12, 40]}, task="simulate", simulate=settings
        )

    fused = simulated()
    assert set(meanings(fused.status)) == {"ok", "step_limit"}
    monkeypatch.setenv("DDESWEEP_FUSE", "off")
    results = []
    for lanes in (3, 16):
        monkeypatch.setattr(widths, "fitted", lambda *_, lanes=lanes: lanes)
        results.append(simulated())
    xr.testing.assert_allclose(*results, rtol=1e-12)
    xr.testing.assert_equal(results[0].status, fused.status)


def test_batches_follow_the_devices_memory_and_keep_the_answer(monkeypatch):
    configs = [
        {"axes": {"b": span(-2, -1, 9)}},
        {"axes": {"b": [-1, -2]}, "task": "simulate", "simulate": {"t_end": 9, "lyapunov": 0}},
    ]
    expected = [run(SCALAR, **config) for config in configs]
    monkeypatch.setattr(devices, "gpu_memory", lambda: 2**24)
    assert widths.fitted(264, 1, 100) == 128
    assert [widths.fitted(264, size, 2**16) for size in (1, 1000, 10**9)] == [
        2**16,
        2**12,
        1,
    ]
    for config, result in zip(configs, expected, strict=True):
        xr.testing.assert_allclose(run(SCALAR, **config), result)


@pytest.mark.parametrize("task", ["stability", "simulate"])
def test_the_compiler_as_users_have_it(tmp_path, task):
    """conftest.py trades the speed of every other test's kernels for quick compilation."""
    (tmp_path / "scalar.yaml").write_text(json.dumps(SCALAR))
    settings = {
        "stability": "axes.tau={start:0.5,stop:3,num:16384}",
        "simulate": "simulate={t_end:2,samples:3}",
    }
    arguments = ["run", "model=scalar.yaml", f"task={task}", settings[task], "out=a.zarr"]
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    assert finish(start(*arguments, env=plain, cwd=tmp_path))[0] == 0
    result = ddesweep.open(tmp_path / "a.zarr")
    assert (result.status == 0).all()
    if task == "stability":
        exact = lambertw(-result.tau.values) / result.tau.values
        np.testing.assert_allclose(result.abscissa + 1j * result.frequency, exact, rtol=1e-9)
    else:  # by the method of steps
        np.testing.assert_allclose(result.final, -0.5, atol=1e-5)


@pytest.mark.slow
def test_a_network_with_an_integral_as_users_have_it_compiled(tmp_path):
    """With vectors wider than the processor's, XLA gives this model rates that are not zero at rest."""
    late = "atan(integral(log(x[j](t - s)), s, 0.9, 1.1)/0.2)"
    model = {
        "indices": {"i": 7, "j": 7},
        "equations": {
            "x[i]": f"x[i]*(-0.5*log(x[i]) - k*sum(j, cos(i - 2*j)*{late}))",
            "y": "25*y*(log(x[0]) - log(y))",
        },
        "parameters": {"k": 0.1},
        "equilibrium": {"x[i]": 1, "y": 1},
    }
    (tmp_path / "ring.yaml").write_text(json.dumps(model))
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    assert finish(start("run", "model=ring.yaml", "out=a.zarr", env=plain, cwd=tmp_path))[0] == 0
    result = ddesweep.open(tmp_path / "a.zarr")
    assert result.status == 0
    np.testing.assert_array_equal(result.equilibrium, 1)


@pytest.mark.slow
def test_every_kernel_exports_for_cuda_with_no_callback_and_no_eig(monkeypatch):
    modules, call = {}, compiling.Compiled.__call__

    def exporting(self, *arguments):
        if self not in modules:
            with jax.enable_x64(True):
                modules[self] = jax.export.export(jax.jit(self.function), platforms=["cuda"])(
                    *arguments
                ).mlir_module()
        return call(self, *arguments)

    monkeypatch.setattr(compiling.Compiled, "__call__", exporting)
    monkeypatch.setenv("DDESWEEP_FUSE", "off")
    run(SCALAR, axes={"tau": span(0, 3, 2**14)})
    run(WRIGHT, task="simulate", simulate={"t_end": 5, "samples": 3})
    run(WRIGHT, task="crossings", crossings={"along": "a", "start": 1, "stop": 2})
    monkeypatch.setattr("ddesweep.tasks.floquet._WORTH_COMPILING", 0)
    run(SCALAR | {"period": "tau"}, task="floquet", axes={"b": span(-2, -1, 64)})
    run(WRIGHT | {"parameters": {"a": 1.7}}, task="floquet", axes={"a": span(1.7, 1.8, 40)})
    kinds = SCALAR | {"equations": {"x": "b*integral(x(t - s), s, 0, 1) + x'(t - tau - x)/2"}}
    run(kinds, task="simulate", simulate={"t_end": 1, "lyapunov": 0})
    large = Points(
        np.ones((2, 7, 7), bool),
        -np.stack([np.eye(7)] * 2)[..., None],
        np.zeros(1, int),
        np.ones((1, 1)),
    )
    (form,) = (form for form in forms_for(large, compiled=True) if form.compiled)
    one, function = np.ones(1), form.function(np.zeros(1, int))
    form.polish(function, Split(-one, one))
    form.count(function, one, one, Split(one[None], one[None]))

    assert len(modules) >= 14
    targets = {
        target
        for module in modules.values()
        for target in re.findall(r"custom_call @([\w.]+)", module)
    }
    assert not [target for target in targets if re.search("callback|eig|geev|lapack", target)]
