"""The checks of ``checks.py``, on a simulated accelerator and on a real one if there is one."""

import json
import os
import subprocess
import sys

import pytest
import torch
from filelock import FileLock
from lightning.pytorch.accelerators import CPUAccelerator, MPSAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from tests.device.checks import ANYWHERE, SIMULATED
from tests.device.runs import SETUPS, Device
from tests.support import ROOT
from torch_gen_est import UnsupportedSetupError

REAL = "cuda" if torch.cuda.is_available() else "mps" if MPSAccelerator.is_available() else None
MARKS = {
    "gives_the_cpus_numbers_and_retrainings": pytest.mark.sees_leak,
    "gives_the_cpus_numbers_and_the_gap": pytest.mark.sees_no_correction,
}


def marked(names):
    return [pytest.param(name, marks=MARKS.get(name.partition("[")[0], ())) for name in names]


@pytest.fixture(scope="session")
def failures(tmp_path_factory):
    """From one process of its own, as the simulator stays registered. Workers share it."""
    folder = tmp_path_factory.getbasetemp()
    report = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "device.json"
    with FileLock(f"{report}.lock"):
        if not report.exists():
            command = [sys.executable, "-m", "tests.device.simulate", report]
            done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
            assert done.returncode == 0, done.stderr
    return json.loads(report.read_text())


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the simulator needs torch 2.13")
@pytest.mark.parametrize("name", marked([*ANYWHERE, *SIMULATED]))
def test_the_simulated_device(failures, name):
    assert failures[name] is None, failures[name]


@pytest.mark.skipif(REAL is None, reason="there is no GPU")
@pytest.mark.parametrize("name", marked(ANYWHERE))
def test_a_real_device(name):
    ANYWHERE[name](Device(torch.device(REAL, 0), lambda: {"accelerator": REAL, "devices": 1}))


def test_xla_is_refused_by_name():
    class SingleDeviceXLAStrategy(SingleDeviceStrategy):
        pass

    options = {"strategy": SingleDeviceXLAStrategy("cpu", CPUAccelerator()), "accelerator": "auto"}
    with pytest.raises(UnsupportedSetupError, match=r"(?s)XLA compiles.*accelerator=\"cpu\""):
        SETUPS["stacked"].fit(Device(torch.device("cpu"), lambda: options))
