import ast
import subprocess
import sys
from pathlib import Path

import hppjax as hpp

# Each may import from those before it.
LAYERS = [
    *(
        "errors",
        "labels",
        "status",
        "cores",
        "devices",
        "memory",
        "lanes",
        "checkpoints",
        "ties",
        "host",
        "convex",
        "parameters",
        "naming",
        "user_functions",
        "plant",
        "battery",
        "market",
        "history",
    ),
    *(
        "scenarios",
        "dispatch",
        "strategies",
        "engine",
        "finance",
        "sizing",
        "study",
        "io",
        "plots",
        "report",
        "cli",
    ),
]


def test_importing_is_silent_and_changes_no_jax_setting():
    code = (
        "import jax; old = dict(jax.config.values); import hppjax; assert jax.config.values == old"
    )
    done = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_imports_point_one_way():
    root = Path(hpp.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hppjax"):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path
