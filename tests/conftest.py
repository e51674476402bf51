import gc
import logging

import pytest
import torch

from tests.faults import FAULT

# Looking for doctests would import these, and the simulated device cannot be unregistered.
collect_ignore = ["device/fake_device.py", "device/simulate.py"]


def pytest_configure():
    torch.set_num_threads(1)  # Tiny models; the tests run in parallel instead.
    gc.set_threshold(50_000)  # Collecting less often saves a part of the time.
    for name in ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker(f"sees_{FAULT}"):
            item.add_marker(pytest.mark.xfail(strict=True, reason=f"It must see FAULT={FAULT}."))


def pytest_collection_finish():
    gc.freeze()  # Each full collection would otherwise go through all that the imports made.


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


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
            patch.setattr("torch_gen_est.folds.method.obstacle", lambda *_: "of the test")
            return function()

    return call
