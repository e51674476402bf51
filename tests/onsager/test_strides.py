"""The recursion in strides is held to the recursion that takes every step by itself."""

from functools import partial

import pytest
import torch
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR
from torch.utils.data import DataLoader, TensorDataset

from tests.support import SGD, Model, curve, distance, fit, loader, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator
from torch_gen_est.algorithms.recursion import Recursion
from torch_gen_est.onsager import strided_correction

ROWS, EPOCHS = 60, 11
X, Y = regression(ROWS, 120)


class LateRows:
    """Shuffles the rows, of which the last few first come in the seventh epoch."""

    epoch = 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return ROWS

    def __iter__(self):
        order = torch.randperm(ROWS, generator=torch.Generator().manual_seed(self.epoch))
        return iter((order if self.epoch >= 6 else order % (ROWS - 4)).tolist())


class Drawing(Model):
    """Draws a random number in each step, under all that SGD offers and a warm-up from zero."""

    def __init__(self):
        optimizer = partial(SGD, lr=0.003, momentum=0.8, nesterov=True, weight_decay=0.1)
        schedule = partial(LambdaLR, lr_lambda=lambda step: min(step / 8, 1 - step / 120))
        super().__init__(mlp(120, 3, 1), optimizer=optimizer, scheduler=schedule)
        self.last_draw = None

    def training_step(self, batch, batch_idx):
        self.last_draw = torch.rand(()).item()
        return super().training_step(batch, batch_idx)


def batches():
    return DataLoader(TensorDataset(X, Y), 10, sampler=LateRows())


@pytest.fixture
def coasted(monkeypatch):
    """Lists the steps, counted from zero, that joined the stride of the step before."""
    steps, coast = [], Recursion.coast

    def counted(recursion, *arguments):
        steps.append(recursion.steps)
        coast(recursion, *arguments)

    monkeypatch.setattr(Recursion, "coast", counted)
    return steps


@pytest.mark.filterwarnings("ignore:Training has taken in 4 new rows")
def test_strides_follow_single_steps_and_resume_from_the_middle_of_one(coasted, tmp_path):
    single, strided = Drawing(), Drawing()
    torch.manual_seed(0)
    expected = curve(fit(single, batches(), "onsager", EPOCHS, tracked_rows=ROWS))
    assert not coasted
    torch.manual_seed(0)
    found = curve(fit(strided, batches(), "onsager", EPOCHS))
    assert len(coasted) > 15
    assert distance(found, expected) < 0.02
    assert strided.last_draw == single.last_draw

    stop = next(step for step in coasted if step % 6 == 0)
    first = trainer(GeneralizationEstimator("onsager"), epochs=stop // 6)
    first.fit(Drawing(), batches())
    first.save_checkpoint(tmp_path / "last.ckpt")
    resumed = GeneralizationEstimator("onsager")
    trainer(resumed, epochs=EPOCHS).fit(Drawing(), batches(), ckpt_path=tmp_path / "last.ckpt")
    assert distance(curve(resumed), found) < 1e-5


def test_a_stride_ends_before_it_is_unstable(coasted, monkeypatch):
    def run(**arguments):
        model = Model(mlp(120, 3, 1), optimizer=partial(SGD, lr=0.08))
        return curve(fit(model, DataLoader([(X, Y)], None), "onsager", 30, **arguments))

    # So short a run shows the rule of stability only if the strides' other limits are lifted.
    monkeypatch.setattr(strided_correction, "_LONGEST_SHARE", 1.0)
    monkeypatch.setattr(strided_correction, "_curvature_life", lambda steps, momentum: 12)
    assert distance(run(), run(tracked_rows=ROWS)) < 0.05
    assert coasted


STEPS = 96
SCHEDULES = {
    "rising": partial(LambdaLR, lr_lambda=lambda step: step / STEPS),
    "jumping": partial(LambdaLR, lr_lambda=lambda step: 0.03 if step < STEPS / 2 else 1),
    "falling": partial(LambdaLR, lr_lambda=lambda step: 0.03 ** (step / STEPS)),
    "cyclic": partial(LambdaLR, lr_lambda=lambda step: 1 - abs(step / 16 % 2 - 1)),
    "one cycle": lambda sgd: OneCycleLR(
        sgd, sgd.defaults["lr"], STEPS, cycle_momentum=sgd.defaults["momentum"] > 0
    ),
}


@pytest.mark.parametrize("momentum", [0.0, 0.9])
@pytest.mark.parametrize(("seed", "schedule"), list(enumerate(SCHEDULES)))
def test_the_default_follows_the_unmerged_recursion_under_any_schedule(seed, schedule, momentum):
    def run(**arguments):
        rate, decay = 0.015 if momentum else 0.04, 0.02 * (seed % 2)
        optimizer = partial(SGD, lr=rate, momentum=momentum, weight_decay=decay)
        model = Model(mlp(120, 2, 1, seed=seed), optimizer=optimizer, scheduler=SCHEDULES[schedule])
        data = loader(*regression(ROWS, 120, seed=seed), batch_size=20)
        return fit(model, data, "onsager", STEPS // 3, **arguments)

    default = run()
    assert len(default.onsager().blocks) <= 32
    assert distance(curve(default), curve(run(blocks=STEPS))) < 0.05
