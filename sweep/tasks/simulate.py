"""`task=simulate`: what the solution from the model's history does in the long run."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ddesweep.analysis.store.blocks import Block
from ddesweep.analysis.store.layout import Variable, in_lists
from ddesweep.checking.problem import Problem
from ddesweep.config.schema import require_choice, require_range
from ddesweep.kernels.batching import widths
from ddesweep.kernels.compiled.integration.types import Controls
from ddesweep.kernels.errors import InputError
from ddesweep.kernels.model.description import state_label
from ddesweep.kernels.status import Regime
from ddesweep.tasks.from_history import HistoryTask

_EXPONENTS_FOR_REGIME = 2
_PEAKS_FOR_REGIME = 128
_FEWEST_BLOCKS = 8
_WORTH_SWITCHING = 1e5  # explicit steps in a whole run
_BLOCK_BYTES = 2**27
_DEFAULT_GROWTH = 1e30  # of a state, at which it is unbounded


@dataclass
class SimulateSettings:
    """The keys under `simulate`."""

    t_end: float = 1000.0
    transient: float | None = None  # default: half of t_end
    rtol: float = 1e-6
    atol: float = 0.0
    samples: int = 0
    samples_from: float | None = None  # default: `transient` if that is given, and otherwise 0
    observe: str | None = None
    lyapunov: int | None = None
    peaks: int = 32
    extinction: float = 1e-6
    bound: float | None = None
    max_step: float | None = None
    max_steps: int = 10_000_000
    method: str = "auto"
    check: bool = True  # false skips the run that estimates the error


class Simulate(HistoryTask):
    """Integrates every point, and keeps only summaries unless `samples` asks for more."""

    Settings = SimulateSettings

    def __init__(self, problem: Problem, settings: SimulateSettings) -> None:
        super().__init__(problem, settings)
        states, self.controls = self.system.states, _controls(settings)
        self.require_tables(self.controls.t_end)
        settings.observe = state_label(settings.observe or states[0])
        require_choice(settings.observe, states, "simulate.observe")
        tangents = _EXPONENTS_FOR_REGIME if settings.lyapunov is None else settings.lyapunov
        self.setup = replace(
            self.setup,
            observed=states.index(settings.observe),
            tangents=tangents,
            samples=settings.samples,
            peaks=1 << (max(_PEAKS_FOR_REGIME, settings.peaks) - 1).bit_length(),
            lanes=widths.integrator(problem.size, self.entries, tangents, settings.samples),
        )

    def variables(self) -> dict[str, Variable]:
        """Summaries over the window from `transient` to `t_end`."""
        settings, per_state = self.settings, {"state": len(self.system.states)}
        variables = {
            "final": Variable("state at t_end", dimensions=per_state),
            "error": Variable(
                "estimated error of final, as a share of a state's variation", role="error"
            ),
            "minimum": Variable("least value after the transient", dimensions=per_state),
            "maximum": Variable("greatest value after the transient", dimensions=per_state),
            "mean": Variable("time average after the transient", dimensions=per_state),
            "extinct": Variable(
                "under the threshold all through the window's last quarter", "bool", per_state
            ),
            "regime": Variable("long-run behaviour", "int8", codes=Regime),
            "period": Variable("period of the cycle"),
            "peaks_per_period": Variable(f"maxima of {settings.observe} in one period", "int16"),
            "peaks": in_lists(peak=settings.peaks)(
                f"latest maxima of {settings.observe}, latest first"
            ),
            "blowup_time": Variable("when an unbounded solution blew up or passed the bound"),
            "steps": Variable("steps attempted", "int32"),
        }
        if self.setup.tangents:
            variables["lyapunov"] = Variable(
                "Lyapunov exponents", dimensions={"exponent": self.setup.tangents}
            )
        if settings.samples:
            variables["trajectory"] = Variable(
                "solution", dimensions={"time": settings.samples} | per_state
            )
        return variables

    def labels(self) -> dict[str, np.ndarray]:
        """States, and the times of the samples. A single sample is at the end."""
        first = self.controls.samples_from if self.settings.samples > 1 else self.controls.t_end
        return super().labels() | {
            "time": np.linspace(first, self.controls.t_end, self.settings.samples)
        }

    def block_points(self) -> tuple[int, int]:
        """A few times the lanes: enough that refilling keeps them busy, and few enough to take seconds."""
        point_bytes = 8 * (
            2 * self.setup.peaks * self.setup.peak_length
            + 3 * self.settings.samples * len(self.system.states)
        )
        lanes = self.setup.lanes
        most = int(
            np.clip(_BLOCK_BYTES // point_bytes, 1, (3 if self.setup.tangents else 16) * lanes)
        )
        # Without tangents a point is ten times quicker, and two blocks do for two cores.
        blocks = _FEWEST_BLOCKS if self.setup.tangents else 2
        return min(max(-(-self.problem.size // blocks), lanes), most), most

    def prepare(self) -> None:
        """Also says in advance if the window is too short for a verdict."""
        super().prepare()
        longest = self.problem.delay_ranges[1].max(initial=0.0)
        window = self.controls.t_end - self.controls.transient
        # Whoever asks for samples may want no verdict at all.
        if longest > window and not self.settings.samples:
            logging.getLogger("ddesweep").warning(
                "ddesweep: the window from transient to t_end, %g, is shorter than the longest delay, %g, "
                "so the regime is undecided there. Raise simulate.t_end to %g or more.",
                window,
                longest,
                20 * longest,
            )

    def compute(self, block: Block) -> dict[str, np.ndarray]:
        """Integrates the block's points."""
        from ddesweep.kernels.host.simulation.solving import simulate

        settings, parameters = self.settings, self.problem.vectors(self.problem.values(block))
        setup = self.at_tolerance(settings.rtol, settings.atol)
        options = (settings.max_steps, settings.extinction, settings.method, settings.check)
        results = simulate(setup, self.controls, parameters, *options)
        return results | {"peaks": results["peaks"][: settings.peaks]}


def _controls(settings: SimulateSettings) -> Controls:
    limits = {
        "t_end": (1e-100, 1e100),
        "transient": (0, np.inf),
        "samples_from": (0, np.inf),
        "rtol": (1e-13, 1e-2),
        "atol": (0, np.inf),
        "samples": (0, 10**7),
        "lyapunov": (0, 32),
        "peaks": (1, 4096),
        "extinction": (0, np.inf),
        "bound": (1e-100, 1e150),
        "max_step": (1e-100, np.inf),
        "max_steps": (100, 2e9),
    }
    for name, (low, high) in limits.items():
        require_range(getattr(settings, name), low, high, f"simulate.{name}")
    transient = settings.t_end / 2 if settings.transient is None else settings.transient
    samples_from = (
        (settings.transient or 0.0) if settings.samples_from is None else settings.samples_from
    )
    for name, time in (("transient", transient), ("samples_from", samples_from)):
        if time >= settings.t_end:
            raise InputError(
                f"simulate.{name}: {time:g} is not before t_end, {settings.t_end:g}. Lower it, or raise t_end."
            )
    times, errors = (settings.t_end, transient, samples_from), (settings.rtol, settings.atol)
    bounds = (settings.bound, 0.0) if settings.bound else (0.0, _DEFAULT_GROWTH)
    steps = (settings.max_step or 0.0, *bounds, settings.t_end / _WORTH_SWITCHING)
    return Controls(*map(np.float64, (*times, *errors, *steps)))
