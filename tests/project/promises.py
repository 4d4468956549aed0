"""Runs a page's code and checks each `# prints: ...`. `.ci/installs` runs this file on the README."""

import ast
import contextlib
import io
import pathlib
import re
import sys

BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PROMISE = re.compile(r"# prints: (.*)")


def run_block(block, name, namespace):
    """A statement prints exactly the lines that are promised beside and below it, if any are."""
    statements, lines = ast.parse(block).body, block.splitlines()
    starts = [0, *(statement.lineno - 1 for statement in statements[1:]), len(lines)]
    for statement, start, stop in zip(statements, starts, starts[1:]):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(ast.Module([statement], []), name, "exec"), namespace)
        printed, promised = output.getvalue().splitlines(), PROMISE.findall("\n".join(lines[start:stop]))
        assert not promised or printed == promised, f"{lines[start]}\nprinted {printed}, not {promised}"


def run_page(page):
    """Its blocks run in order in one namespace. Returns the package that they imported."""
    namespace = {}
    for block in BLOCK.findall(page.read_text()):
        run_block(block, page.name, namespace)
    return namespace["jaxipm"]


if __name__ == "__main__":
    page, installed = map(pathlib.Path, sys.argv[1:])
    assert pathlib.Path(run_page(page).__file__).is_relative_to(installed)
