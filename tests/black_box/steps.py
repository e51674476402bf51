"""A module around any step, and the independent values that its estimate is held to."""

import copy
from functools import partial

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, default_collate

from tests.support import ADAM, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator

ROWS, BATCH = 200, 50
WIDTH = 96  # With this many features, a model overfits within a few steps.
_X, _Y = regression(ROWS + 1000, WIDTH)
X, Y, FRESH_X, FRESH_Y = _X[:ROWS], _Y[:ROWS, 0], _X[ROWS:], _Y[ROWS:, 0]
PAIRS = list(zip(_X, _Y[:, 0], strict=True))
FEW = PAIRS[:40]
STEP = "what the training step returns"


class Stepper(L.LightningModule):
    def __init__(self, step, net=None, optimizer=ADAM):
        super().__init__()
        self.net = mlp(WIDTH, 8, 1) if net is None else copy.deepcopy(net)
        self.step, self.make_optimizer = step, optimizer

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        return self.step(self, batch)

    def configure_optimizers(self):
        return self.make_optimizer(self.net.parameters())


def squared(model, batch):
    return F.mse_loss(model(batch[0])[:, 0], batch[1])


def log_cosh(model, batch):
    """A mean over rows that has no name."""
    return (model(batch[0])[:, 0] - batch[1]).cosh().log().mean()


def shuffled(rows, **options):
    return DataLoader(rows, BATCH, shuffle=True, **options)


def whole(rows=FEW, **options):
    """With one batch, each copy's is just the rows that it keeps."""
    return DataLoader(rows, len(rows), **options)


def run(make, data, epochs=3, callbacks=list, options=None, **arguments):
    """The trained model and the estimator, having checked that training is as without it."""
    estimator, models = GeneralizationEstimator(**arguments), []
    for extra in ([], [estimator]):
        torch.manual_seed(0)
        models.append(make())
        fitting = trainer(*extra, *callbacks(), epochs=epochs, **(options or {}))
        fitting.fit(models[-1], copy.deepcopy(data) if getattr(data, "generator", None) else data)
    if not arguments.get("restore_best"):
        assert same_weights(*(model.state_dict() for model in models))
    return models[-1].eval(), estimator


def same_weights(first, second):
    return first.keys() == second.keys() and all(first[key].equal(second[key]) for key in first)


def last(estimator, key="est_test_error"):
    return estimator.history[key][-1]


@torch.no_grad()
def mean_loss(model, step, rows, collate=default_collate):
    batches = DataLoader(rows, BATCH, collate_fn=collate)
    return torch.stack([step(model, batch).detach() for batch in batches]).nanmean().item()


def check(model, estimator, step, rows=PAIRS, collate=default_collate, train=1e-4):
    """The errors are those of ``step`` on the first ``ROWS`` rows, and nearly on the others.

    The model must have overfitted, and the estimate must be nearer to the true test error than
    the training error is by half. Otherwise the training error would pass for an estimate.
    """
    own, fresh = (mean_loss(model, step, part, collate) for part in (rows[:ROWS], rows[ROWS:]))
    assert last(estimator, "est_train_error") == pytest.approx(own, rel=train)
    assert own < 0.8 * fresh, "The model has not overfitted enough to test an estimate."
    assert last(estimator) == pytest.approx(fresh, abs=min(0.2 * fresh, (fresh - own) / 2))


def holds(
    step,
    net=None,
    rows=PAIRS,
    collate=default_collate,
    truth=None,
    train=1e-4,
    rate=0.01,
    **arguments,
):
    data = shuffled(rows[:ROWS], collate_fn=collate)
    model, estimator = run(partial(Stepper, step, net, partial(ADAM, lr=rate)), data, **arguments)
    check(model, estimator, truth or step, rows, collate, train)
    return estimator


def retrained(make, folds, epochs=3, callbacks=list, rows=FEW, collate=default_collate, **options):
    """For each fold, a model that Lightning trained on the other rows; and the fold's batch."""
    for fold in folds.unique():
        kept, held = (
            [row for row, own in zip(rows, folds, strict=True) if (own == fold) == side]
            for side in (False, True)
        )
        torch.manual_seed(0)
        model = make()
        trainer(*callbacks(), epochs=epochs, **options).fit(model, whole(kept, collate_fn=collate))
        yield model.eval(), collate(held)


def cross_validated(make, step, estimator, *arguments, **options):
    folds = estimator.out_of_sample().fold
    pairs = zip(retrained(make, folds, *arguments, **options), folds.bincount(), strict=True)
    return sum(step(*pair).item() * count.item() for pair, count in pairs) / len(folds)
