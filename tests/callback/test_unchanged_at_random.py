"""Over random modules, losses, optimizers and loaders, training is the same bit for bit."""

import random
from functools import partial

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from tests.support import ADAM, SGD, Model, curve, regression, trainer
from torch_gen_est import GeneralizationEstimator

X, Y = regression(24, 6, 2)
LAYERS = [
    nn.Tanh,
    partial(nn.ReLU, inplace=True),
    nn.PReLU,
    nn.RReLU,
    partial(nn.Dropout, 0.3),
    partial(nn.BatchNorm1d, 4),
    partial(nn.LayerNorm, 4),
    lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)),
]
LOSSES = [
    F.mse_loss,
    F.smooth_l1_loss,
    lambda p, y: F.cross_entropy(p, y.argmax(1), label_smoothing=0.1),
    lambda p, y: F.binary_cross_entropy_with_logits(p, (y > 0).float(), reduction="sum") / 8,
    lambda p, y: F.mse_loss(p, y).sqrt(),
    lambda p, y: (p - y).abs().max(),
    lambda p, y: F.mse_loss(p, y + random.random() / 10 + torch.rand(()) / 10),
]
OPTIMIZERS = [partial(SGD, lr=0.02, momentum=0.5), ADAM, partial(torch.optim.RMSprop, lr=0.01)]


class Augmented(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + torch.randn(6) / 20 + np.random.rand() / 20, y  # noqa: NPY002


LOADERS = [
    lambda size: DataLoader(TensorDataset(X, Y), size),
    lambda size: DataLoader(TensorDataset(X, Y), size, shuffle=True, drop_last=True),
    lambda size: DataLoader(TensorDataset(X, Y), size, True, generator=torch.Generator()),
    lambda size: DataLoader(TensorDataset(X, Y), size, sampler=WeightedRandomSampler([1] * 24, 24)),
    lambda size: DataLoader(Augmented(X, Y), size, shuffle=True),
]
OPTIONS = [{}, {"accumulate_grad_batches": 2}, {"gradient_clip_val": 0.5}]
ARGUMENTS = [{}, {"every_n_steps": 1}, {"ensemble": True}, {"method": "folds"}]


@pytest.mark.filterwarnings("ignore::torch_gen_est.EstimateWarning")
@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(
    layers=st.lists(st.sampled_from(LAYERS), min_size=1, max_size=3),
    loss=st.sampled_from(LOSSES),
    optimizer=st.sampled_from(OPTIMIZERS),
    loader=st.sampled_from(LOADERS),
    size=st.sampled_from([7, 12, 24]),
    options=st.sampled_from(OPTIONS),
    arguments=st.sampled_from(ARGUMENTS),
)
def test_training_is_bit_identical(layers, loss, optimizer, loader, size, options, arguments):
    def outcome(*callbacks):
        L.seed_everything(0, verbose=False)
        net = nn.Sequential(nn.Linear(6, 4), *(layer() for layer in layers), nn.Linear(4, 2))
        model, run = Model(net, loss, optimizer), trainer(*callbacks, epochs=3, **options)
        run.fit(model, loader(size))
        return {
            "weights": model.state_dict(),
            "gradients": [parameter.grad for parameter in model.parameters()],
            "optimizer": run.optimizers[0].state_dict()["state"],
            "generators": [torch.get_rng_state(), random.random(), np.random.rand()],  # noqa: NPY002
        }

    estimator = GeneralizationEstimator(folds=3, **arguments)
    torch.testing.assert_close(outcome(estimator), outcome(), rtol=0, atol=0)
    assert curve(estimator)[-1].isfinite()
