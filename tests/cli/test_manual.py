"""The examples in the docstrings, the README and the manual run, and print what they claim."""

import dataclasses
import doctest
import importlib
import inspect
import re
import shlex
from pathlib import Path

import click
import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import cnflow
import cnflow.plant
from cnflow.accessor import KnotAccessor
from cnflow.cli import main
from cnflow.readers.options import ReadOptions

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [path for path in ROOT.glob("cnflow/**/*.py") if ">>> " in path.read_text("utf-8")]


def blocks(page, language):
    """Fenced blocks of a language; "python no-run" marks an example that needs a server."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_docstring_examples(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name), report=False)
    assert attempted and not failed


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_examples(page, capsys):
    """A page's blocks run in turn, where the tutorial's recording lies ready."""
    exec(blocks(ROOT / "docs/tutorial.md", "python")[0], {})
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for claim in re.findall(r"^print\(.*\)  # ([\[\d].*)$", block, re.M):
            assert claim in printed


def test_the_tutorials_commands():
    tutorial = ROOT / "docs/tutorial.md"
    exec(blocks(tutorial, "python")[0], {})
    for command in "".join(blocks(tutorial, "sh")).splitlines():
        assert CliRunner().invoke(main, shlex.split(command)[1:]).exit_code == 0
    assert cnflow.open_knots("knots.nc")["order"].values.tolist() == [0, 0, 1, 1, 2, 2, 2]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_all_that_is_public():
    context = click.Context(main)
    commands = [main.get_command(context, name) for name in main.list_commands(context)]
    flags = {flag for c in commands for p in c.params for flag in p.opts if flag.startswith("--")}
    # The reading options have their own page.
    flags -= {f"--{field.name.replace('_', '-')}" for field in dataclasses.fields(ReadOptions)}
    methods = [f"cn.{name}(" for name in vars(KnotAccessor) if not name.startswith("_")]
    public = [*cnflow.__all__, *methods, *flags, *(f"cnflow {c.name}" for c in commands)]
    public += [f"`{name}(" for name in cnflow.plant.__all__]
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in public if name not in reference] == []


def test_the_references_signatures_are_the_real_ones():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    written = re.findall(r"^\| `(cn|cnflow)\.(\w+)\((.*?)\)`", reference, re.M)
    assert len(written) > 10
    for owner, name, parameters in written:
        function = getattr(KnotAccessor(None) if owner == "cn" else cnflow, name)
        real, documented = (
            [(p.name, p.kind, p.default) for p in inspect.signature(each).parameters.values()]
            for each in (function, eval(f"lambda {parameters}: None"))
        )
        assert documented == real
