import ast
import re
import subprocess
import sys
from pathlib import Path

import hppjax as hpp
from hppjax.core.parameters import Parameters
from hppjax.scenarios.training import Trained
from hppjax.strategies.kinds import BY_KIND

# Each may import from those before it.
LAYERS = """
core runtime plant market data scenarios optimise strategies engine finance sizing
readers study results plots report cli
""".split()  # noqa: SIM905
# The only layers that may import each of these.
HOMES = {
    "jaxopt": {"optimise"},
    "matplotlib": {"plots", "report"},
    "numba": {"runtime"},
    "rich": {"report", "cli"},
    "typer": {"cli"},
}


def test_importing_is_silent_and_changes_no_jax_setting():
    code = (
        "import jax; old = dict(jax.config.values); from hppjax import *; "
        "assert jax.config.values == old"
    )
    done = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_imports_point_one_way():
    root = Path(hpp.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for package, *parts in (name.split(".") for name in imported_by(path)):
            if package == "hppjax":
                assert parts[0] in LAYERS[: LAYERS.index(layer) + 1], (path, parts)
            assert layer in HOMES.get(package, [layer]), (path, package)


def test_only_strategies_read_what_is_private_to_them():
    root = Path(hpp.__file__).parent
    private = {name for cls in BY_KIND.values() for name in dir(cls) if re.match("_[a-z]", name)}
    private -= {*dir(Parameters), *dir(Trained)}
    assert {"_parts", "_ready"} <= private
    for path in set(root.rglob("*.py")) - set(root.glob("strategies/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                assert node.attr not in private, (path, node.attr)


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
