"""Imports point one way."""

import ast
import graphlib

from tests.support import ROOT

LEVELS = [
    {"lanes", "precision", "status", "options", "bundle", "matrix", "compiling"},
    {"model", "problem"},
    {
        "state",
        "local",
        "errors",
        "context",
        "kkt",
        "barrier",
        "hessian",
        "steps",
        "termination",
        "report",
        "start",
        "plan",
    },
    {"iteration", "capacity"},
    {"refill", "batch", "sensitivity", "solution"},
    {"engine", "packing", "axes", "tracing", "devices"},
    {"api", "plot", "compat"},
]


def imports():
    graph = {}
    for path in (ROOT / "jaxipm").rglob("[!_]*.py"):
        names = graph[".".join(path.relative_to(ROOT / "jaxipm").with_suffix("").parts)] = set()
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxipm"):
                names |= {f"{node.module}.{alias.name}"[7:] for alias in node.names} | {node.module[7:]}
    return {module: names & graph.keys() for module, names in graph.items()}


def test_no_module_imports_from_a_higher_level():
    def level(module):
        return next(i for i, names in enumerate(LEVELS) if module.split(".")[0] in names)

    assert [(a, b) for a, names in imports().items() for b in names if level(b) > level(a)] == []


def test_no_cycle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) == len(imports())
