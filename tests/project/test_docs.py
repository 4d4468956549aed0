"""The documentation's code runs, its links lead somewhere, and its reference matches the code."""

import ast
import dataclasses
import re

import jax
import pytest

import jaxipm
from jaxipm.options import Options
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PROMISE = re.compile(r"# prints: (.*)")


def run_block(block, name, namespace, capsys):
    """A statement prints exactly the lines that are promised beside and below it, if any are."""
    statements, lines = ast.parse(block).body, block.splitlines()
    starts = [0, *(statement.lineno - 1 for statement in statements[1:]), len(lines)]
    for statement, start, stop in zip(statements, starts, starts[1:]):
        exec(compile(ast.Module([statement], []), name, "exec"), namespace)
        printed, promised = capsys.readouterr().out, PROMISE.findall("\n".join(lines[start:stop]))
        assert not promised or printed.splitlines() == promised, lines[start]


@pytest.mark.parametrize(
    "block",
    [
        "print(1)  # prints: 2\nprint(2)  # prints: 1",
        "print(True)\nprint(False)  # prints: True",
        "print(10.55)  # prints: 0.5",
        "print(1); print(2)  # prints: 1",
        "for i in 1, 2:\n    print(i)  # prints: 1",
        "x = 1  # prints: 1\nprint(x)",
    ],
)
def test_a_broken_promise_is_caught(block, capsys):
    with pytest.raises(AssertionError):
        run_block(block, "block", {}, capsys)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_code_blocks_run_and_print_what_they_say(page, capsys):
    """A page's blocks run in order in one namespace, under JAX's defaults. `# prints: ...` is checked."""
    namespace = {}
    jax.config.update("jax_enable_x64", False)
    try:
        for block in BLOCK.findall(page.read_text()):
            run_block(block, page.name, namespace, capsys)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert "jaxipm" in namespace


def test_links():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_options_page_lists_every_option_with_its_default_first():
    rows = dict(re.findall(r"^\| `(\w+)` \| (.*?) \|", (ROOT / "docs/options.md").read_text(), re.MULTILINE))
    assert list(rows) == [field.name for field in dataclasses.fields(Options)]
    for field in dataclasses.fields(Options):
        values = re.findall("`(.*?)`", rows[field.name])
        assert eval(values[0]) == field.default
        if "choices" in field.metadata:
            assert tuple(map(eval, values)) == field.metadata["choices"]


def test_every_public_name_and_status_is_documented():
    api, troubleshooting = ((ROOT / "docs" / name).read_text() for name in ("api.md", "troubleshooting.md"))
    assert all(f"::: jaxipm.{name}\n" in api for name in jaxipm.__all__)
    assert all(f"## {status.name}" in troubleshooting for status in jaxipm.Status)
