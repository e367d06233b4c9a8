"""The `ddesweep` command: its arguments and its exit status."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from ddesweep.clusters import interrupts
from ddesweep.kernels.errors import DdesweepError, InputError, suggest

_RUN_EXAMPLES = """examples:
  ddesweep run                       Li's stability chart
  ddesweep run my_run.yaml parameters.f=1.2
  ddesweep run model=stage_structured 'axes.tau1={start:0,stop:10,num:200}' out=line.zarr
"""
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        print(import_module("ddesweep").__version__)
        parser.exit()


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(
        prog="ddesweep", description="Checked parameter sweeps of delay differential equations."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return subparsers.add_parser(
            name,
            help=purpose,
            description=purpose,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    def run_command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = command(name, purpose)
        sub.add_argument(
            "arguments", nargs="*", metavar="[FILE.yaml] KEY=VALUE", help="a run file and overrides"
        )
        sub.add_argument(
            "-m", "--multirun", action="store_true", help="one run for each value in KEY=A,B"
        )
        sub.add_argument(
            "--config-dir",
            "-cd",
            "--config-path",
            "-cp",
            action="append",
            default=[],
            metavar="DIR",
            help="a folder of your own Hydra groups",
        )
        sub.add_argument("--config-name", "-cn", metavar="NAME", help="a run file in that folder")
        sub.add_argument(
            "--cfg", "-c", choices=("job", "hydra", "all"), help="print the config, and stop"
        )
        sub.add_argument("--resolve", action="store_true", help="with each ${…} filled in")
        sub.add_argument("--package", "-p", metavar="KEY", help="only that part of it")
        sub.add_argument(
            "--info", "-i", nargs="?", const="all", choices=_INFO, help="show how Hydra composes it"
        )
        return sub

    run_command("run", "run or resume a sweep").epilog = _RUN_EXAMPLES
    run_command("plan", "predict a sweep's time, size and memory, and write nothing")
    submit = run_command("submit", "run or resume a sweep as a batch system's job array")
    submit.add_argument("--dry-run", action="store_true", help="print the script and stop")
    work = command("work", "compute some of a store's blocks; a submitted array's tasks run this")
    work.add_argument("store")
    work.add_argument("--blocks", required=True, metavar="0-3,7-9")
    for option in ("--share", "--shares", "--workers"):
        work.add_argument(option, type=int, default=1)
    work.add_argument("--device", default="auto")
    status = command("status", "show a store's progress and summary")
    status.add_argument("store")
    status.add_argument(
        "--verify", action="store_true", help="check every chunk against its checksum"
    )
    recheck = command("recheck", "recompute a sample of a store by the plain method")
    recheck.add_argument("store")
    recheck.add_argument(
        "--points", type=int, default=32, metavar="N", help="how many; by default 32"
    )
    plot = command("plot", "draw a store's figure")
    plot.add_argument("store")
    plot.add_argument(
        "slices",
        nargs="*",
        metavar="NAME=VALUE",
        help="the nearest value on an axis; A,B for several; state=NAME for a state",
    )
    plot.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="a PNG, PDF or SVG; by default a PNG beside the store",
    )
    command("models", "list the built-in models and experiments, or show one").add_argument(
        "name", nargs="?"
    )
    export = command("export", "write a store's table as CSV, or all of it as netCDF")
    export.add_argument("store")
    export.add_argument("-o", "--output", metavar="FILE", help="by default beside the store")
    export.add_argument(
        "--format", choices=("csv", "netcdf"), help="by default, by the name of FILE"
    )
    export.add_argument(
        "--special",
        action="store_true",
        help="the special points, in place of the curves or branches",
    )
    check = command("check", "show how a model is read, with its equilibria and their roots")
    check.add_argument(
        "model", metavar="FILE", help="a model file, a run file or a built-in's name"
    )
    check.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    command("init", "write a commented starter file").add_argument(
        "file", nargs="?", default="starter.yaml"
    )
    return parser, dict(subparsers.choices)


def dispatch(arguments: Sequence[str]) -> int:
    """Runs a command and returns its exit status."""
    try:
        parser, commands = _parsers()
        if not arguments or arguments[0].startswith("-"):
            parser.parse_args(arguments)
            parser.print_help()
            return 0
        name = arguments[0]
        if name not in commands:
            raise InputError(f"there is no command '{name}'. {suggest(name, commands)}")
        options = commands[name].parse_intermixed_args(arguments[1:])
        return int(import_module(f"ddesweep.commands.{name}").main(options) or 0)
    except DdesweepError as error:
        print(f"ddesweep: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except ValueError as error:
        if "checksum" not in str(error):
            raise
        print(
            "ddesweep: a chunk of the store is damaged. Run the sweep again to mend it.",
            file=sys.stderr,
        )
        return 1


def main() -> NoReturn:
    """The entry point."""
    interrupts.install()
    gc.set_threshold(50_000)  # imports make a million objects, and each collection visits them
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal or pipe may lack τ and ×
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = dispatch(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:  # a reader such as `head` has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        status = 1
    gc.freeze()  # spares a last search of all the libraries' objects, which is slow
    sys.exit(status)
