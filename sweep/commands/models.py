"""`ddesweep models`."""

from argparse import Namespace

from ddesweep.config.catalogue import entries
from ddesweep.config.yaml_text import read_yaml
from ddesweep.kernels.errors import InputError, suggest


def main(options: Namespace) -> None:
    """Lists the packaged models and experiments, or prints one's file."""
    groups = {group: entries(group) for group in ("model", "experiment")}
    files = groups["model"] | groups["experiment"]
    if options.name:
        if options.name not in files:
            raise InputError(
                f"there is no model or experiment '{options.name}'. {suggest(options.name, files)}"
            )
        print(files[options.name].read_text(encoding="utf-8"), end="")
        return
    width = max(map(len, files))
    for group, paths in groups.items():
        print(f"{group}=")
        for name, path in paths.items():
            contents = read_yaml(path)
            sets = ", ".join(contents.get("parameter_sets", ()))
            print(
                f"  {name:{width}}  {contents['description']}"
                + (f"; parameter_set={sets}" if sets else "")
            )
