"""Settings for a process that runs many tiny fits, be it pytest's or one that a test starts."""

import gc
import logging
from functools import cache

import lightning.fabric.utilities.registry
import lightning_fabric.utilities.registry
import torch

from tests import faults  # noqa: F401  Importing it plants the fault that FAULT names.


def prepare():
    """Make the process quiet and quick. Call this after the imports."""
    torch.set_num_threads(1)  # The models are tiny, so the tests run in parallel instead.
    for name in ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # Each new Trainer would read the metadata of every installed package, in search of callbacks.
    for registry in (lightning.fabric.utilities.registry, lightning_fabric.utilities.registry):
        if hasattr(registry, "entry_points"):
            registry.entry_points = cache(registry.entry_points)
    gc.freeze()  # Each full collection would otherwise go through all that the imports made.
