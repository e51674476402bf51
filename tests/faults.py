"""Two faults that no test of an estimate's value may overlook.

With ``FAULT=leak`` in the environment, the fold copies train on their held-out rows too. With
``FAULT=no_correction``, the Onsager correction is zero. A test that says an estimate is right
carries the mark of the fault that would spoil it, ``sees_leak`` or ``sees_no_correction``.
``make test-faults`` runs each such test under its fault, and fails if the test still passes.
"""

import os

import numpy as np
import torch

from torch_gen_est.algorithms.recursion import Recursion
from torch_gen_est.algorithms.tangents import Tangents
from torch_gen_est.folds.refill import Refill

FAULT = os.environ.get("FAULT")


def leak():
    refill = Refill.batches

    def keep_every_row(self, ids_by_rank, rank):
        return np.broadcast_to(ids_by_rank[rank].numpy(), refill(self, ids_by_rank, rank).shape)

    Refill.batches = keep_every_row


def no_correction():
    of_recursion, of_tangents = Recursion.correction, Tangents.correction

    def zero_recursion(self):
        return torch.zeros_like(of_recursion(self))

    def zero_tangents(self):
        self.upper_shift = torch.zeros_like(self.upper_shift)
        return torch.zeros_like(of_tangents(self))

    Recursion.correction, Tangents.correction = zero_recursion, zero_tangents


if FAULT:
    {"leak": leak, "no_correction": no_correction}[FAULT]()
