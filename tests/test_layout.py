"""Folders import one way, the mathematics and the copies stand apart, and one knows Lightning."""

import ast
import re
from functools import cache

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "torch_gen_est"
ORDER = ["base", "algorithms", "metric", "rows", "tracing", "step", "folds", "onsager"]
ORDER += ["ensemble", "results", "engine", "formats", "tracker", "callback"]
FILES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


@cache
def imports(path):
    found = []
    tree = ast.parse(path.read_text())
    tree.body = [node for node in tree.body if not isinstance(node, ast.If)]  # TYPE_CHECKING
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            found += [f"{node.module}.{alias.name}".split(".") for alias in node.names]
        elif isinstance(node, ast.Import):
            found += [alias.name.split(".") for alias in node.names]
    return found


def offenders(is_wrong):
    found = ((path.relative_to(PACKAGE).with_suffix("").parts, imports(path)) for path in FILES)
    return [(own, name) for own, names in found for name in names if is_wrong(own, name)]


def upward(own, name):
    allowed = ["base", "theory"] if own[0] == "theory" else ORDER[: ORDER.index(own[0]) + 1]
    return name[0] == "torch_gen_est" and name[1] not in allowed


def across_methods(own, name):
    return own[0] == "onsager" and name[:2] == ["torch_gen_est", "folds"]


def more_than_tensors_in_the_mathematics(own, name):
    if own[0] != "algorithms":
        return False
    if name[0] == "torch_gen_est":
        return name[1] != "algorithms" and name[1:3] != ["base", "devices"]
    functions = name[:3] in (["torch", "nn", "functional"], ["torch", "nn", "utils"])
    return name[0] == "torch" and name[1:2] in (["nn"], ["optim"], ["utils"]) and not functions


def lightning_outside_the_callback(own, name):
    return "lightning" in name[0] and own[0] != "callback"


def reading_code(own, name):
    return name[0] in ("dis", "opcode", "gc", "ast")


def private_outside_its_file(own, name):
    hidden = any(part.startswith("_") for part in name)
    return hidden and own[-1] != "private"


@pytest.mark.parametrize(
    "rule",
    [
        upward,
        across_methods,
        more_than_tensors_in_the_mathematics,
        lightning_outside_the_callback,
        private_outside_its_file,
        reading_code,
    ],
)
def test_no_import_is(rule):
    assert not offenders(rule)


def test_few_exceptions_are_caught_wholesale():
    blanket = re.compile(r"except( Exception\b|:)|suppress\(Exception\)")
    assert sum(len(blanket.findall(path.read_text())) for path in FILES) <= 10
