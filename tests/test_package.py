import ast
import subprocess
import sys
from pathlib import Path

import torchdr

LAYERS = [
    {"functions", "operators"},
    {"problem"},
    {"solvers"},
    {"imaging"},
    {"kernels", "files"},
    {"api"},
    {"training", "batch"},
    {"cli", "testing"},
]


def test_import_loads_no_plotting_codec_or_command_line_library():
    code = (
        "import sys, torch; old = set(sys.modules); import torchdr; print(*set(sys.modules) - old)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names <= {"torchdr", "torch"}


def test_imports_run_one_way():
    root = Path(torchdr.__file__).parent
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                own in level
                and isinstance(node, ast.ImportFrom)
                and node.module.startswith("torchdr.")
            ):
                other = node.module.split(".")[1]
                assert other == own or level.get(other, -1) < level[own], f"{path} imports {other}"
