"""With weight averaging, the estimate describes the weights that the user ends up with."""

import copy
from functools import partial

import lightning.pytorch.callbacks as hooks
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from tests.halves import NET, X, Y, assert_same_weights, estimator, held_out, rows
from tests.support import ADAM, Model, curve, distance, loader, mlp, trainer

NORMED = nn.Sequential(mlp(6, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), mlp(4, 1))


def moving():
    if not hasattr(hooks, "EMAWeightAveraging"):
        pytest.skip("This Lightning has no EMAWeightAveraging.")
    return [hooks.EMAWeightAveraging(decay=0.7)]


def stochastic():
    return [hooks.StochasticWeightAveraging(0.05, swa_epoch_start=3, annealing_epochs=1)]


class KeepsAverage(Model):
    def __init__(self, net, **arguments):
        super().__init__(net, **arguments)
        self.average = AveragedModel(self.net, multi_avg_fn=get_ema_multi_avg_fn(0.7))

    def forward(self, x):
        return self.net(x) if self.training else self.average(x)

    def on_train_batch_end(self, *_):
        self.average.update_parameters(self.net)


class AveragesByHand(Model):
    def __init__(self, net, **arguments):
        super().__init__(net, **arguments)
        self.average = copy.deepcopy(self.net).requires_grad_(False)

    def forward(self, x):
        return self.net(x) if self.training else self.average(x)

    @torch.no_grad()
    def update(self):
        for mean, weight in zip(self.average.parameters(), self.net.parameters(), strict=True):
            mean.mul_(0.7).add_(weight, alpha=0.3)

    def optimizer_step(self, *arguments, **options):
        super().optimizer_step(*arguments, **options)
        self.update()


class AveragesBeforeBackward(AveragesByHand):
    optimizer_step = Model.optimizer_step

    def on_before_zero_grad(self, optimizer):
        self.update()


class AveragesInTheStep(AveragesByHand):
    optimizer_step = Model.optimizer_step

    def training_step(self, batch, batch_idx):
        if self.training:
            self.update()
        return super().training_step(batch, batch_idx)


WAYS = {
    "moving": (Model, NORMED, moving),
    "stochastic": (Model, NET, stochastic),
    "stochastic, batch norm": (Model, NORMED, stochastic),
    "in the module": (KeepsAverage, NORMED, list),
    "in optimizer_step": (AveragesByHand, NET, list),
    "in on_before_zero_grad": (AveragesBeforeBackward, NET, list),
    "in the step": (AveragesInTheStep, NET, list),
}
MAIN_WAYS = ["moving", "stochastic", "in the module"]


def setting(way, **arguments):
    kind, net, callbacks = WAYS[way]
    return partial(kind, net, optimizer=partial(ADAM, lr=0.1), **arguments), callbacks


def own_error(model, target=Y):
    return pytest.approx(F.mse_loss(model.eval()(X), target).item(), rel=1e-4)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.sees_leak
def test_against_averaged_retraining(way):
    make, callbacks = setting(way)

    def train(data, *ours):
        trainer(*ours, *callbacks()).fit(model := make(), data)
        return model

    model = train(rows(), followed := estimator())
    assert_same_weights(model, train(rows()))
    assert curve(followed, "est_train_error")[-1] == own_error(model)
    assert curve(followed)[-1] == pytest.approx(F.mse_loss(held_out(train), Y).item(), rel=1e-4)


@pytest.mark.parametrize("way", MAIN_WAYS)
def test_resuming(way):
    make, callbacks = setting(way)
    saver = hooks.ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    first, second, model = estimator(), estimator(), make()
    trainer(first, *callbacks(), saver, epochs=5, enable_checkpointing=True).fit(make(), rows())
    trainer(second, *callbacks(), epochs=5).fit(model, rows(), ckpt_path="epoch=3.ckpt")
    assert curve(second, "est_train_error")[-1] == own_error(model)
    assert second.history["step"] == first.history["step"]
    assert distance(curve(second), curve(first)) < 1e-4


@pytest.mark.filterwarnings("ignore:restore_best put back")
@pytest.mark.parametrize("way", MAIN_WAYS)
def test_restore_best_leaves_the_weights_that_were_scored(way):
    make, callbacks = setting(way)
    followed = estimator(restore_best=True)
    noise = torch.randn(24, 1)  # All that is learnt of this is overfitting.
    trainer(followed, *callbacks(), epochs=6).fit(model := make(), loader(X, noise, batch_size=8))
    best = curve(followed).argmin()
    assert best < 5
    assert curve(followed, "est_train_error")[best] == own_error(model, noise)
    assert followed.out_of_sample().loss.mean() == pytest.approx(
        curve(followed)[best].item(), rel=1e-4
    )


def test_an_average_of_batch_statistics_is_no_change_of_a_black_box():
    make, _ = setting("in the module", loss=lambda a, b: (a - b).cosh().log().mean())
    trainer(followed := estimator(), epochs=3).fit(model := make(), rows())
    own = model.eval().training_step((X, Y), 0).item()
    assert curve(followed, "est_train_error")[-1] == pytest.approx(own, rel=1e-4)
