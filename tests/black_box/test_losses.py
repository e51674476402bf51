"""Any loss is estimated as what the step returns, and a real bug is still refused."""

import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.black_box.steps import (
    FEW,
    PAIRS,
    ROWS,
    STEP,
    WIDTH,
    Stepper,
    check,
    cross_validated,
    holds,
    last,
    log_cosh,
    mean_loss,
    retrained,
    run,
    shuffled,
    squared,
    whole,
)
from tests.support import fit, mlp
from torch_gen_est import EstimateWarning, UnsupportedSetupError

LEVELS = torch.tensor([0.1, 0.5, 0.9])


def likelihood(model, batch):
    mean, log_scale = model(batch[0]).unbind(1)
    return -torch.distributions.Normal(mean, log_scale.exp()).log_prob(batch[1]).mean()


def quantiles(model, batch):
    error = batch[1][:, None] - model(batch[0])
    return torch.maximum(LEVELS * error, (LEVELS - 1) * error).mean()


def focal(model, batch):
    logits, labels = model(batch[0])[:, 0], (batch[1] > 0).float()
    entropy = F.binary_cross_entropy_with_logits(logits, labels, reduction="none")
    return ((1 - (-entropy).exp()) ** 2 * entropy).mean()


def row_weights(model, batch):
    return (3 * batch[0][:, 0].sigmoid() * (model(batch[0])[:, 0] - batch[1]) ** 2).mean()


def two_terms(model, batch):
    output = model(batch[0])
    return F.mse_loss(output[:, 0], batch[1]) + F.mse_loss(output[:, 1:], batch[0][:, :4])


def summed(model, batch):
    return log_cosh(model, batch) * len(batch[0])


def counted_weights(model, batch):
    labels = (batch[1] > 0.5).float()
    weight = (1 - labels).sum() / labels.sum().clamp(min=1)
    return F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], labels, pos_weight=weight)


def ranking(model, batch):
    score = model(batch[0])
    return F.softplus(score.T - score)[batch[1][:, None] > batch[1]].mean()


def survival(model, batch):
    risk = model(batch[0])[batch[1].argsort(descending=True), 0]
    return (risk.logcumsumexp(0) - risk).mean()


def root(model, batch):
    return squared(model, batch).sqrt()


@pytest.mark.parametrize(
    ("step", "outputs"),
    [(likelihood, 2), (quantiles, 3), (focal, 1), (row_weights, 1), (two_terms, 5), (summed, 1)],
)
@pytest.mark.sees_leak
def test_losses_of_single_rows(step, outputs, said):
    holds(step, mlp(WIDTH, 8, outputs))
    assert STEP in said[-1]


@pytest.mark.parametrize("step", [counted_weights, ranking, root])
@pytest.mark.sees_leak
def test_losses_of_a_whole_batch(step, said):
    holds(step, train=0.05)
    assert STEP in said[-1]


@pytest.mark.sees_leak
def test_a_loss_that_grows_with_the_batch_is_said_to(said):
    def on_as_many_rows_as_a_fold(model, batch):
        return survival(model, [part[: ROWS // 5] for part in batch])

    holds(survival, mlp(WIDTH, 64, 1), truth=on_as_many_rows_as_a_fold, train=0.05, rate=0.03)
    assert "depends on the batch size" in said[-1]


@pytest.mark.sees_leak
def test_a_recognised_loss_keeps_its_scale(said):
    def step(model, batch):
        return 0.5 * squared(model, batch) + 0.1 * model.net[0].weight.square().sum()

    holds(step, truth=squared)
    assert STEP not in said[-1]


@pytest.mark.sees_leak
def test_the_estimate_is_that_of_cross_validation():
    make = partial(Stepper, likelihood, mlp(WIDTH, 8, 2))
    estimator = run(make, whole())[1]
    assert last(estimator) == pytest.approx(cross_validated(make, likelihood, estimator), rel=1e-4)


def missing(share):
    gone = torch.rand(len(PAIRS)) < share
    return [(x, y + math.nan if lost else y) for (x, y), lost in zip(PAIRS, gone, strict=True)]


def selected(model, batch):
    known = batch[1].isfinite()
    return F.mse_loss(model(batch[0])[known, 0], batch[1][known])


def masked(model, batch):
    known = batch[1].isfinite()
    return ((model(batch[0])[:, 0] - batch[1].nan_to_num()) ** 2 * known).sum() / known.sum()


@pytest.mark.parametrize("step", [selected, masked])
@pytest.mark.sees_leak
def test_missing_targets(step):
    holds(step, rows=missing(0.3), train=0.05)


def test_a_fold_with_no_labelled_row():
    rows = [(x, y if index < 3 else y + math.nan) for index, (x, y) in enumerate(FEW)]
    model, estimator = run(partial(Stepper, masked), whole(rows))
    assert last(estimator, "est_train_error") == pytest.approx(mean_loss(model, masked, rows))
    losses = estimator.out_of_sample().loss
    assert losses[3:].isnan().all()
    assert losses[:3].min() <= last(estimator) <= losses[:3].max()


@pytest.mark.sees_leak
def test_nan_that_the_step_never_reads():
    holds(squared, rows=[(*pair, y) for pair, (_, y) in zip(PAIRS, missing(0.1), strict=True)])


def masked_too_late(model, batch):
    return ((model(batch[0])[:, 0] - batch[1]) ** 2).nanmean()


@pytest.mark.parametrize("step", [log_cosh, masked_too_late])
def test_nan_that_reaches_the_loss_or_its_gradient(step):
    rows = [(x, y + math.nan if index == 7 else y) for index, (x, y) in enumerate(FEW)]
    with pytest.raises(UnsupportedSetupError, match="nan at row 7 of the data set"):
        fit(Stepper(step), whole(rows))


@pytest.mark.parametrize("after", [torch.square, lambda error: error.cosh().log()])
def test_a_column_against_a_vector(after):
    with pytest.raises(UnsupportedSetupError, match="broadcasts"):
        fit(Stepper(lambda model, batch: after(model(batch[0]) - batch[1]).mean()), whole())


@pytest.mark.sees_leak
def test_tokens_flattened_for_the_loss():
    def step(model, tokens):
        return F.cross_entropy(model(tokens[:, :-1]).view(-1, 200), tokens[:, 1:].reshape(-1))

    tokens = (torch.randint(9, (1000, 4)).cumsum(1) + torch.randint(200, (1000, 1))) % 200
    holds(step, nn.Sequential(nn.Embedding(200, 16), nn.Linear(16, 200)), list(tokens), rate=0.05)


@pytest.mark.sees_leak
def test_windows_cut_in_the_step():
    def step(model, series):
        windows = series.unfold(1, WIDTH + 1, 1).flatten(0, 1)
        return F.l1_loss(model(windows[:, :-1]), windows[:, -1:])

    holds(step, rows=list(torch.randn(1000, WIDTH + 2)), rate=0.02)


@pytest.mark.sees_leak
def test_a_penalty_that_takes_gradients():
    @torch.enable_grad()
    def truth(model, batch):
        return step(model, batch)

    def step(model, batch):
        x = batch[0].clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        return log_cosh(model, batch) + 0.1 * slope.square().sum(1).mean()

    holds(step, truth=truth)


@pytest.mark.parametrize("first", [squared, log_cosh])
@pytest.mark.sees_leak
def test_a_loss_that_changes_after_a_burn_in(first):
    def step(model, batch):
        return (first if model.current_epoch < 3 else likelihood)(model, batch)

    with pytest.warns(EstimateWarning, match="loss has changed") as caught:
        estimator = holds(step, mlp(WIDTH, 32, 2), epochs=4)
    assert not any("errors remain" in str(warning.message) for warning in caught)
    assert estimator.best_step == 16


@pytest.mark.sees_leak
def test_a_step_that_takes_one_batch_size(said):
    def step(model, batch):
        return log_cosh(model, (batch[0].view(50, WIDTH), batch[1]))

    holds(step)
    assert "takes 50 rows only" in said[-1]


@pytest.mark.parametrize("step", [squared, log_cosh])
@pytest.mark.sees_leak
def test_lazy_layers(step):
    def make():
        model = Stepper(step)
        model.net = nn.Sequential(nn.LazyLinear(8), nn.Tanh(), nn.LazyLinear(1))
        return model

    check(*run(make, shuffled(PAIRS[:ROWS])), step)


def test_rows_have_their_batchs_loss_if_the_step_cannot_take_one_alone():
    def step(model, batch):
        if len(batch[1].unique()) == 1:
            raise ValueError("A batch needs two different targets.")
        return log_cosh(model, batch)

    _, estimator = run(partial(Stepper, step), whole(), epochs=1)
    with pytest.warns(EstimateWarning, match="fails on a single row"):
        found = estimator.out_of_sample()
    for fold, (model, batch) in enumerate(retrained(partial(Stepper, step), found.fold, 1)):
        assert found.loss[found.fold == fold] == pytest.approx(step(model, batch).item(), rel=1e-4)
