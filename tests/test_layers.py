"""Imports point one way."""

import ast
from graphlib import TopologicalSorter

from jobs import ROOT


def test_no_cycle_among_the_modules_and_subpackages():
    package, needs = ROOT / "mpihybrid", {}
    for file in package.rglob("*.py"):
        parts = file.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module.partition(".")[0]] if node.module else [alias.name for alias in node.names]
                needs.setdefault(parts[0], set()).update(names)
    order = list(TopologicalSorter(needs).static_order())
    assert order.index("families") < order.index("methods") < order.index("driver") < order.index("cli")
    assert "ranks" not in needs["families"]
