"""Stacked copies give the loop's numbers, or say why they fall back on it."""

import random
from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from torch import nn, optim
from torch.utils.data import DataLoader, Dataset, TensorDataset

from tests.retraining import Batches, cross_validate
from tests.support import ADAM, Model, curve, distance, fit, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator

X, Y = (tensor.double() for tensor in regression(57, 6))
DOUBLE = {"precision": "64-true"}
TRACED, UNTRACED, LOOP = "as one traced", "stacked but not traced", "one by one"
SCHEDULE = {"tensor": torch.zeros(6)}


def data(rows=None):
    return DataLoader(rows or TensorDataset(X, Y), batch_sampler=Batches(57, 12))


def normalised():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 5, bias=False), nn.BatchNorm1d(5), nn.ReLU(), nn.Linear(5, 1))


class Stepping(Model):
    """Moves every kind of schedule on, in the middle of the third epoch."""

    def __init__(self, step, net=None, optimizer=ADAM):
        super().__init__(net or mlp(6, 5, 1), optimizer=optimizer)
        self.step, self.weight, self.error = step, 0.0, torchmetrics.MeanSquaredError()

    def on_train_batch_start(self, batch, batch_idx):
        if self.global_step in (0, 13):
            value = self.global_step / 100
            self.weight = value
            SCHEDULE["tensor"].fill_(value)

    def training_step(self, batch, _):
        return self.step(self, *batch)


def plain(module, x, y):
    return F.mse_loss(module(x), y)


def penalised(read):
    return lambda m, x, y: plain(m, x, y) + (read(m) * m.net[0].weight.square()).sum()


def reads_a_number_later(module, x, y):
    loss = plain(module, x, y)
    if module.global_step >= 13:
        module.log("loss", loss.item())
    return loss


def logs_a_metric(module, x, y):
    module.log("error", module.error(module(x), y))
    return plain(module, x, y)


def notices_vmap(module, x, y):
    try:
        size = float(x.abs().mean())
    except RuntimeError:
        size = 9.0
    return plain(module, x, y) + 0.01 * size * module.net[0].weight.square().sum()


def keeps_a_state(module, x, y):
    if module.training:
        module.centre = 0.5 * getattr(module, "centre", 0) + 0.5 * x.mean(0)
    return plain(module, x, y) + 0.01 * (module.net[0].weight * getattr(module, "centre", 0)).sum()


def gaussian(module, x, y):
    mean, spread = module(x).chunk(2, dim=1)
    return ((y - mean).square() * (-spread).exp() + spread).mean()


def padded():
    torch.manual_seed(0)
    return nn.Sequential(nn.Embedding(4, 3, padding_idx=0), nn.Flatten(), nn.Linear(18, 1))


def tokens(module, x, y):
    return plain(module, (2 * x).clamp(0, 3).long(), y)


class Normed(optim.SGD):
    def step(self, closure=None):
        loss = closure()
        for parameter in self.param_groups[0]["params"]:
            parameter.data -= 0.02 * parameter.grad / parameter.grad.norm()
        return loss


CASES = {
    "adam": (partial(Stepping, plain), TRACED),
    "batch norm": (partial(Stepping, plain, normalised()), TRACED),
    "black box": (partial(Stepping, gaussian, mlp(6, 5, 2)), TRACED),
    "padding": (partial(Stepping, tokens, padded()), TRACED),
    "metric": (partial(Stepping, logs_a_metric), TRACED),
    "attribute": (partial(Stepping, penalised(lambda m: m.weight)), TRACED),
    "global tensor": (partial(Stepping, penalised(lambda m: SCHEDULE["tensor"])), TRACED),
    "epoch": (partial(Stepping, penalised(lambda m: (m.current_epoch > 2) / 10)), TRACED),
    "one step": (partial(Stepping, penalised(lambda m: float(m.global_step == 21))), TRACED),
    "every step": (partial(Stepping, penalised(lambda m: m.global_step / 300)), UNTRACED),
    "item in mid-run": (partial(Stepping, reads_a_number_later, normalised()), LOOP),
    "mask": (partial(Stepping, lambda m, x, y: (m(x) - y)[x[:, 0] > -9].square().mean()), LOOP),
    "notices vmap": (partial(Stepping, notices_vmap), LOOP),
    "state": (partial(Stepping, keeps_a_state), LOOP),
    "looks across numbers": (partial(Stepping, plain, optimizer=Normed), LOOP),
    **{
        kind.__name__: (partial(Stepping, plain, optimizer=kind), TRACED)
        for kind in (optim.AdamW, optim.NAdam, optim.Adagrad, optim.ASGD, optim.Rprop)
    },
}
# The epochs and the folds that a case needs. A step that changes in mid-run must go on for a while,
# and ``item()`` is met only when a share of a new size has to be traced.
SHORT = 2, 3
LONGER = {"attribute": (4, 3), "global tensor": (4, 3), "epoch": (4, 3), "one step": (5, 3)}
LONGER["item in mid-run"] = 5, 5


@pytest.mark.parametrize("name", CASES)
def test_the_path_never_changes_the_answer(name, said, looped):
    model, path = CASES[name]
    epochs, folds = LONGER.get(name, SHORT)

    def run():
        return fit(model(), data(), "folds", epochs, DOUBLE, folds=folds)

    found = run()
    assert path in said[-1]
    expected = looped(run)
    assert "because of the test" in said[-1]
    for key in ("est_test_error", "est_train_error"):
        assert distance(curve(found, key), curve(expected, key)) < 1e-9


@pytest.mark.parametrize("name", ["batch norm", "item in mid-run"])
@pytest.mark.sees_leak
def test_either_path_is_retraining(name):
    rows = data()
    estimator = fit(CASES[name][0](), rows, "folds", LONGER.get(name, SHORT)[0], DOUBLE)
    folds, epochs = estimator.out_of_sample().fold, rows.batch_sampler.epochs
    expected = cross_validate(normalised().double(), X, Y, folds, epochs, ADAM, waits=True)
    assert distance(curve(estimator), expected) < 1e-8


def test_a_batch_number_or_a_python_draw_is_not_frozen(said, looped):
    class Numbered(Model):
        def training_step(self, batch, batch_idx):
            return (1 + batch_idx) * super().training_step(batch, batch_idx)

    def run():
        model = Numbered(mlp(6, 5, 1), optimizer=ADAM)
        return curve(fit(model, data(), "folds", 2, DOUBLE, folds=3))

    assert distance(run(), looped(run)) < 1e-9
    noisy = Stepping(lambda m, x, y: plain(m, x * (random.random() if m.training else 1), y))
    fit(noisy, data(), "folds", 1, DOUBLE, folds=3)
    assert LOOP in said[-1]


@pytest.mark.filterwarnings("ignore:.*(did not take the step|random even)")
def test_a_step_that_differs_at_every_call_ends_in_the_loop(said):
    calls = []

    def weight(module):
        calls.append(None)
        return max(0, len(calls) - 60) / 1e4

    fit(Stepping(penalised(weight)), data(), "folds", 18, DOUBLE, folds=2)
    assert TRACED in said[0]
    assert LOOP in said[-1]


def test_clipping_and_accumulation_stay_stacked(said, looped):
    options = {**DOUBLE, "gradient_clip_val": 0.1, "accumulate_grad_batches": 2}

    def run():
        return curve(fit(Stepping(plain), data(), "folds", 3, options, folds=3))

    found = run()
    assert TRACED in said[-1]
    assert distance(found, looped(run)) < 1e-9


def test_augmented_tensors_are_stacked(said, looped):
    class Noisy(Dataset):
        def __len__(self):
            return 57

        def __getitem__(self, index):
            return X[index] + 1e-9 * torch.randn(6), Y[index]

    def run():
        return curve(fit(Stepping(plain), data(Noisy()), "folds", 2, DOUBLE, folds=3))

    found = run()
    assert "by index" in said[-1]
    assert TRACED in said[-1]
    assert distance(found, looped(run)) < 1e-6


def test_each_copy_has_its_own_dropout_at_each_step(said, looped):
    net = nn.Sequential(nn.Linear(6, 40), nn.Dropout(0.5), nn.Linear(40, 1))

    def run():
        return curve(fit(Stepping(plain, net), data(), "folds", 12, DOUBLE))[-6:].mean()

    found = run()
    assert TRACED in said[-1]
    assert distance(found, looped(run)) < 0.05


def test_the_numbers_do_not_depend_on_how_often_they_are_read():
    often, seldom = (
        fit(Stepping(plain), data(), "folds", 2, DOUBLE, every_n_steps=n) for n in (1, None)
    )
    assert curve(often)[4::5].equal(curve(seldom))


@pytest.mark.parametrize("first_is_looped", [True, False])
def test_a_checkpoint_resumes_on_the_other_path(first_is_looped, looped):
    def run(epochs, path=None):
        estimator = GeneralizationEstimator("folds", folds=3)
        fitting = trainer(estimator, epochs=epochs, **DOUBLE)
        rows = DataLoader(TensorDataset(X, Y), 12)
        fitting.fit(Stepping(plain, normalised()).double(), rows, ckpt_path=path)
        fitting.save_checkpoint("saved.ckpt")
        return curve(estimator)

    whole, first, second = run(2), partial(run, 1), partial(run, 2, "saved.ckpt")
    looped(first) if first_is_looped else first()
    assert distance(second() if first_is_looped else looped(second), whole) < 1e-9


def test_a_gradient_that_vmap_gets_wrong_in_a_later_copy_is_caught(monkeypatch):
    monkeypatch.setattr("torch_gen_est.tracing.functional.PaddingFix", nullcontext)
    found = fit(Stepping(tokens, padded()), data(), "folds", 2, DOUBLE)
    monkeypatch.undo()
    expected = fit(Stepping(tokens, padded()), data(), "folds", 2, DOUBLE)
    assert distance(curve(found), curve(expected)) < 1e-9
