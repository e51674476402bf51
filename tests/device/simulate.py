"""Runs every check on the simulated device, and writes what went wrong to the file named."""

import json
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path

from tests import process
from tests.device import checks, fake_device
from tests.device.runs import Device
from torch_gen_est.base.devices import QUEUING


def failure(check):
    """Under CUDA's asserts and MPS's limits at once."""
    fake_device.reset(mps=True, asserts=True)
    try:
        check(Device(fake_device.DEVICE, fake_device.trainer_options))
    except BaseException:  # pytest's failures are no Exceptions.
        return traceback.format_exc()
    return fake_device.rules.broken


if __name__ == "__main__":
    process.prepare()
    QUEUING.add(fake_device.NAME)  # Like CUDA, it does not make the host wait for an upload.
    warnings.simplefilter("ignore")
    special = {name: partial(c, simulator=fake_device) for name, c in checks.SIMULATED.items()}
    failures = {name: failure(check) for name, check in (checks.ANYWHERE | special).items()}
    Path(sys.argv[1]).write_text(json.dumps(failures))
