"""Lightning's own demos, with made-up text in place of the corpus that they would download."""

from functools import partial

import torch
from lightning.pytorch.demos import LightningTransformer, Transformer
from lightning.pytorch.demos.boring_classes import (
    BoringModel,
    ManualOptimBoringModel,
    RandomDataset,
)
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.libraries.common import BATCH, FRESH, ROWS, Setup, Setups

WORDS = 20


def boring(kind: type) -> Setup:
    train, fresh = (DataLoader(RandomDataset(32, rows), BATCH) for rows in (ROWS, FRESH))
    return Setup(kind(), train, fresh, 3)


def transformer() -> Setup:
    steps = torch.randint(3, (ROWS + FRESH, 9))
    text = (steps.cumsum(1) + torch.randint(WORDS, (len(steps), 1))) % WORDS
    train, fresh = (TensorDataset(part[:, :-1], part[:, 1:]) for part in (text[:ROWS], text[ROWS:]))
    module = LightningTransformer(WORDS)
    module.model = Transformer(WORDS, ninp=16, nhid=16, nlayers=1)
    module.prepare_data = lambda: None  # It downloads the corpus.
    return Setup(module, DataLoader(train, BATCH, shuffle=True), DataLoader(fresh, BATCH), 4)


SETUPS: Setups = {
    "BoringModel": partial(boring, BoringModel),
    "ManualOptimBoringModel": partial(boring, ManualOptimBoringModel),
    "LightningTransformer": transformer,
}
