"""Runs a case in a child process, under caps on its CPU time and its memory."""

import os
import resource
import signal
import traceback
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from soaking.cases import run_case
from soaking.report import WATCHERS, Report

# A case that hangs uses no CPU time. This many times the cap in wall time is beyond any busy machine.
_PATIENCE = 30


class Child:
    """A running case. It is forked, so the parent must not have started JAX's threads."""

    def __init__(self, kind: str, seed: int, seconds: int, memory: int) -> None:
        self.kind, self.seed = kind, seed
        self.config: dict[str, Any] = {}
        self.report: Report | None = None
        self.error = ""
        self.pipe, sender = Pipe(duplex=False)
        self.pid = os.fork()
        if not self.pid:
            try:
                _work(kind, seed, seconds, memory, sender)
            finally:
                os._exit(0)
        sender.close()

    def fileno(self) -> int:
        """Return the descriptor on which to wait for its next message."""
        return self.pipe.fileno()

    def receive(self) -> bool:
        """Take one message, and return whether more may come."""
        try:
            setattr(self, *self.pipe.recv())
        except (EOFError, OSError):
            return False
        return True

    def finish(self) -> tuple[Report, float]:
        """Return its report, or a failure if it left none, and the CPU seconds that it took."""
        _, status, usage = os.wait4(self.pid, 0)
        self.pipe.close()
        seconds, report = usage.ru_utime + usage.ru_stime, self.report or Report()
        if self.report is None:
            code = os.waitstatus_to_exitcode(status)
            if code in (-signal.SIGXCPU, -signal.SIGALRM):
                report.fail(
                    "out of time", f"stopped after {seconds:.0f} s of CPU time", self.config, {}
                )
            else:
                check = "out of memory" if "MemoryError" in self.error else "crash"
                report.fail(check, self.error or f"exit status {code}", self.config, {})
        return report, seconds

    def stop(self) -> None:
        """End it unfinished. An interrupt lets `faults` end the processes that it started."""
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self.pid, signal.SIGINT if self.kind == "faults" else signal.SIGKILL)
            os.waitpid(self.pid, 0)


def _work(kind: str, seed: int, seconds: int, memory: int, sender: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds + 5))
    resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    signal.alarm(_PATIENCE * seconds)
    WATCHERS.append(lambda config: sender.send(("config", config)))
    try:
        sender.send(("report", run_case(kind, seed)))
    except Exception:
        sender.send(("error", traceback.format_exc(-6)))
