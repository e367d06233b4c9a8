import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FRAMEWORKS = {"dask", "dask_jobqueue", "distributed", "hydra", "omegaconf", "xarray", "zarr"}


def imports(folder):
    """Each file with the full name of everything that it imports, inside functions too."""
    files = sorted((ROOT / folder).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, file
                yield from ((file, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "ours", "barred"),
    [
        ("kernels", ("ddesweep.kernels",), FRAMEWORKS),
        ("analysis", ("ddesweep.analysis", "ddesweep.kernels"), {"hydra", "distributed"}),
        ("conf", (), FRAMEWORKS | {"jax"}),
    ],
)
def test_a_layer_imports_only_those_below_it(folder, ours, barred):
    for file, name in imports(folder):
        package = name.partition(".")[0]
        assert package not in barred, (file, name)
        assert package != "ddesweep" or name.startswith(ours), (file, name)


def test_analysis_loads_no_jax():
    code = "import sys; from ddesweep.analysis import *; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
