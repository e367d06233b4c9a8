"""`ddesweep init`."""

import shlex
from argparse import Namespace
from pathlib import Path

from ddesweep.config.catalogue import PACKAGED
from ddesweep.kernels.errors import InputError


def main(options: Namespace) -> None:
    """Writes a commented run file with its model inline. It never replaces a file."""
    path = Path(options.file)
    path = path / "starter.yaml" if path.is_dir() else path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write((PACKAGED / "starter.yaml").read_bytes())
    except OSError as error:
        raise InputError(
            f"{path}: cannot create it ({error.strerror}). Give another name."
        ) from None
    name = shlex.quote(str(path))
    print(
        f"Wrote {path}. Put your equations in it, then:\n  ddesweep check {name}\n  ddesweep run {name}"
    )
