"""The `ddesweep` command: its arguments and its exit status."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from ddesweep.kernels.errors import DdesweepError, InputError, suggest

_RUN_EXAMPLES = """examples:
  ddesweep run                       Li's stability chart
  ddesweep run my_run.yaml parameters.f=1.2
  ddesweep run model=stage_structured 'axes.tau1={start:0,stop:10,num:200}' out=line.zarr
"""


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
            action="append",
            default=[],
            metavar="DIR",
            help="a folder of your own Hydra groups",
        )
        sub.add_argument("--config-name", "-cn", metavar="NAME", help="a run file in that folder")
        return sub

    run_command("run", "run or resume a sweep").epilog = _RUN_EXAMPLES
    plot = command("plot", "draw a store's figure")
    plot.add_argument("store")
    plot.add_argument(
        "slices",
        nargs="*",
        metavar="NAME=VALUE",
        help="the nearest value on an axis; A,B for several",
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
    except KeyboardInterrupt:
        print(
            "\nddesweep: interrupted. If the run has a store, the same command resumes it (without overwrite=true).",
            file=sys.stderr,
        )
        return 130


def main() -> NoReturn:
    """The entry point."""
    status = dispatch(sys.argv[1:])
    if status == 130:
        # A normal exit would wait for worker threads to finish their blocks.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
