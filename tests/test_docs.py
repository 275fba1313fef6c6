"""The code in the docs and the examples runs, and what the docs point to exists."""

import pkgutil
import re
import runpy
import sys
import tomllib
from pathlib import Path

import jax
import pytest

import hppjax as hpp
from hppjax.io.starter import write_starter
from hppjax.io.study_file import read_study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_of_a_page_runs(page, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert "nan" not in capsys.readouterr().out.lower()


def test_the_study_in_the_docs_is_valid(tmp_path):
    study_path, _ = write_starter(tmp_path)
    study_path.write_text(blocks(ROOT / "docs/studies.md", "toml")[0])
    assert list(read_study(study_path).strategies) == ["oracle"]


def test_the_sources_in_the_docs_are_valid():
    for table in tomllib.loads(blocks(ROOT / "docs/data.md", "toml")[0])["data"].values():
        assert hpp.Source(**table).column == table["column"]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_and_named_functions_exist(page):
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\(([\w/.-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / link).exists(), link
    for name in re.findall(
        r"`((?:strategies|battery|scenarios|engine|market|dispatch)\.\w+\.\w+)`", text
    ):
        assert callable(pkgutil.resolve_name(f"hppjax.{name}")), name


# A paper's tables need many compilations.
EXAMPLES = [
    pytest.param(path, marks=[pytest.mark.thorough] * (" and others" in path.read_text("utf-8")))
    for path in sorted(ROOT.glob("examples/*.py"))
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda p: p.name)
def test_an_example_runs(example, monkeypatch, capsys):
    short = ["--days", "3"] if "--days" in example.read_text("utf-8") else []
    monkeypatch.setattr(sys, "argv", [example.name, "--count", "2", *short])
    uses_optax = "import optax" in example.read_text("utf-8")  # which mixes integers and floats
    with jax.numpy_dtype_promotion("standard" if uses_optax else "strict"):
        runpy.run_path(str(example))
    printed = capsys.readouterr().out
    assert re.search(r"\d,\d{3}", printed)
    assert "nan" not in printed
