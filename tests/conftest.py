"""Hooks and fixtures for all tests.

This file imports torch only inside functions. The process that starts pytest's workers reads it
too, and the workers would have to wait for its imports.
"""

import os

import pytest

# pytest imports the classes that a filter names, so these are kept out of pyproject.toml.
FILTERS = [
    "error::torch_gen_est.EstimateWarning",
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning",
]
# A worker takes a whole file at a time. These go first, so that both end on short ones together.
LONGEST = [
    "tests/engine/test_ddp.py",
    "tests/test_manual.py",
    "tests/test_examples.py",
    "tests/folds/",
    "tests/onsager/",
    "tests/theory/test_evolution.py",
    "tests/theory/test_benchmarks.py",
]


def _turn(item):
    places = (place for place, path in enumerate(LONGEST) if item.nodeid.startswith(path))
    return next(places, len(LONGEST))


def pytest_collection_modifyitems(items):
    items.sort(key=_turn)
    fault = os.environ.get("FAULT")
    for item in items:
        if item.get_closest_marker(f"sees_{fault}"):
            item.add_marker(pytest.mark.xfail(strict=True, reason=f"It must see FAULT={fault}."))


def pytest_collection_finish(session):
    from tests import process

    for line in FILTERS:
        session.config.addinivalue_line("filterwarnings", line)
    process.prepare()


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    import torch

    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # Lightning leaves these behind.
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def said(monkeypatch):
    """The start-up messages."""
    lines = []
    monkeypatch.setattr("torch_gen_est.callback.fit.rank_zero_info", lines.append)
    return lines


@pytest.fixture
def looped(monkeypatch):
    """Calls a function with stacking switched off."""

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr("torch_gen_est.folds.lanes.obstacle", lambda *_: "of the test")
            return function()

    return call
