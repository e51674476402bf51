"""With weight averaging, the estimate describes the weights that the user ends up with."""

import copy
from functools import partial

import lightning.pytorch.callbacks as hooks
import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from tests.black_box.steps import (
    FEW,
    WIDTH,
    Stepper,
    cross_validated,
    last,
    log_cosh,
    mean_loss,
    run,
    squared,
    whole,
)
from tests.support import mlp, trainer
from torch_gen_est import GeneralizationEstimator

EPOCHS = 6
FAST = partial(torch.optim.Adam, lr=0.1)
NORMED = nn.Sequential(mlp(WIDTH, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), mlp(8, 1))


def moving():
    if not hasattr(hooks, "EMAWeightAveraging"):
        pytest.skip("This Lightning has no EMAWeightAveraging.")
    return [hooks.EMAWeightAveraging(decay=0.7)]


def stochastic():
    return [hooks.StochasticWeightAveraging(0.05, swa_epoch_start=3, annealing_epochs=1)]


class KeepsAverage(Stepper):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.average = AveragedModel(self.net, multi_avg_fn=get_ema_multi_avg_fn(0.7))

    def forward(self, x):
        return self.net(x) if self.training else self.average(x)

    def on_train_batch_end(self, *_):
        self.average.update_parameters(self.net)


class AveragesByHand(Stepper):
    def __init__(self, *arguments):
        super().__init__(*arguments)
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
    optimizer_step = Stepper.optimizer_step

    def on_before_zero_grad(self, optimizer):
        self.update()


WAYS = {
    "moving": (Stepper, None, moving),
    "moving, batch norm": (Stepper, NORMED, moving),
    "stochastic": (Stepper, None, stochastic),
    "stochastic, batch norm": (Stepper, NORMED, stochastic),
    "in the module": (KeepsAverage, None, list),
    "in the module, batch norm": (KeepsAverage, NORMED, list),
    "in optimizer_step": (AveragesByHand, None, list),
    "in on_before_zero_grad": (AveragesBeforeBackward, None, list),
}
MAIN_WAYS = ["moving", "stochastic", "in the module"]


def setting(way, step=log_cosh):
    kind, net, callbacks = WAYS[way]
    return partial(kind, step, net, FAST), callbacks


@pytest.mark.parametrize(
    ("way", "step"), [*((way, log_cosh) for way in WAYS), *((way, squared) for way in MAIN_WAYS)]
)
@pytest.mark.sees_leak
def test_against_averaged_retraining(way, step):
    make, callbacks = setting(way, step)
    model, estimator = run(make, whole(), EPOCHS, callbacks, folds=3)
    own = mean_loss(model, step, FEW)
    assert last(estimator, "est_train_error") == pytest.approx(own, rel=1e-4)
    by_hand = cross_validated(make, step, estimator, EPOCHS, callbacks)
    assert last(estimator) == pytest.approx(by_hand, rel=1e-3)


@pytest.mark.filterwarnings("ignore:restore_best put back")
@pytest.mark.parametrize("way", MAIN_WAYS)
def test_restore_best_leaves_the_weights_that_were_scored(way):
    make, callbacks = setting(way)
    rows = [(x, torch.randn(())) for x, _ in FEW]  # All that is learned of these is overfitting.
    model, estimator = run(make, whole(rows), 16, callbacks, restore_best=True, folds=3)
    errors = estimator.history["est_test_error"]
    best = errors.index(min(errors))
    assert best < len(errors) - 1
    own = mean_loss(model, log_cosh, rows)
    assert own == pytest.approx(estimator.history["est_train_error"][best], rel=1e-4)
    assert estimator.out_of_sample().loss.mean() == pytest.approx(errors[best], rel=1e-4)


@pytest.mark.parametrize("way", MAIN_WAYS)
def test_resuming(way):
    make, callbacks = setting(way)
    saver = hooks.ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    first, second = GeneralizationEstimator(folds=3), GeneralizationEstimator(folds=3)
    models = make(), make()
    fitting = trainer(first, *callbacks(), saver, epochs=EPOCHS, enable_checkpointing=True)
    fitting.fit(models[0], whole())
    trainer(second, *callbacks(), epochs=EPOCHS).fit(models[1], whole(), ckpt_path="epoch=3.ckpt")
    own = mean_loss(models[1].eval(), log_cosh, FEW)
    assert last(second, "est_train_error") == pytest.approx(own, rel=1e-4)
    assert second.history["step"] == first.history["step"]
    assert last(second) == pytest.approx(last(first), rel=1e-4)


@pytest.mark.sees_leak
def test_an_average_that_the_step_itself_updates():
    class InTheStep(AveragesByHand):
        optimizer_step = Stepper.optimizer_step

        def training_step(self, batch, batch_idx=0):
            self.update()
            return super().training_step(batch, batch_idx)

    make = partial(InTheStep, log_cosh, None, FAST)
    estimator = run(make, whole())[1]
    by_hand = cross_validated(make, InTheStep.training_step, estimator)
    assert last(estimator) == pytest.approx(by_hand, rel=1e-4)
