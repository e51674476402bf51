"""Folders import one way, and only the callback's knows Lightning."""

import ast

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "torch_gen_est"
ORDER = ["base", "metric", "rows", "training", "scoring", "methods", "ensemble", "engine"]
ORDER += ["plot", "tracker", "callback"]
FILES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def offenders(is_wrong):
    found = ((path.relative_to(PACKAGE).with_suffix("").parts, imports(path)) for path in FILES)
    return [(own, name) for own, names in found for name in names if is_wrong(own, name)]


def upward(own, name):
    allowed = ["base", "theory"] if own[0] == "theory" else ORDER[: ORDER.index(own[0]) + 1]
    return name[0] == "torch_gen_est" and name[1] not in allowed


def across_methods(own, name):
    return own[0] == "methods" and {*own[1:2], *name[2:3]} == {"folds", "onsager"}


def lightning_outside_the_callback(own, name):
    return "lightning" in name[0] and own[0] != "callback"


def private_outside_its_file(own, name):
    hidden = any(part.startswith("_") for part in name)
    return hidden and own[-1] != "private"


@pytest.mark.parametrize(
    "rule", [upward, across_methods, lightning_outside_the_callback, private_outside_its_file]
)
def test_no_import_is(rule):
    assert not offenders(rule)
