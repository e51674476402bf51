"""A known loss is logged as its mean over rows, however it is spelled. Any other is a black box."""

import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchmetrics.classification import MulticlassAccuracy

from tests.step.steps import (
    BLACK_BOX,
    FOLDS,
    PAIRS,
    Stepper,
    X,
    Y,
    assert_cross_validates,
    estimated,
    halves,
    last,
    log_cosh,
    refusal,
    squared,
)
from tests.support import (
    Model,
    classification,
    curve,
    distance,
    fit,
    loader,
    mlp,
    regression,
    trainer,
)
from torch_gen_est import EstimateWarning, GeneralizationEstimator, Tracker

WEIGHT = torch.tensor([0.5, 1.0, 3.0])
LABELS = X[:, :3].argmax(1)
# Each kind of target, with the number of the model's outputs.
TARGETS = {
    "real": (Y[:, None], 1),
    "large": (Y[:, None] + 9, 1),
    "vector": (X[:, :3].sin(), 3),
    "binary": ((Y[:, None] > 0).float(), 1),
    "class": (LABELS, 3),
}


def mse(p, y):
    return (p - y).square().mean()


def huber(p, y):
    size = (p - y).abs()
    return torch.where(size < 0.6, size**2 / 2, 0.6 * (size - 0.3)).mean()


def picked(p, y):
    return -p.log_softmax(1)[torch.arange(len(y)), y]


def logistic(p, y, weight=1.0):
    return -(weight * y * F.logsigmoid(p) + (1 - y) * F.logsigmoid(-p)).mean()


def focal(p, y):
    entropy = F.binary_cross_entropy_with_logits(p, y, reduction="none")
    return ((1 - (-entropy).exp()) ** 2 * entropy).mean()


def survival(p, y):
    risk = p[y[:, 0].argsort(descending=True), 0]
    return (risk.logcumsumexp(0) - risk).mean()


def on_output(loss):
    return lambda model, x, y: loss(model(x), y)


def problem(kind, loss):
    """Return what makes the module, and its rows."""
    target, outputs = TARGETS[kind]
    return lambda: Stepper(on_output(loss), mlp(6, 4, outputs)), list(zip(X, target, strict=True))


# The kind of target, the step's loss, and the error that should be logged.
KNOWN = {
    "sum": ("real", lambda p, y: F.mse_loss(p, y, reduction="sum") / 30, mse),
    "swapped": ("real", lambda p, y: F.mse_loss(y, p), mse),
    "half, by hand": ("real", lambda p, y: 0.5 * ((y - p).squeeze() ** 2).mean(), mse),
    "scaled target": ("real", lambda p, y: F.mse_loss(p, y / 2), lambda p, y: mse(p, y / 2)),
    "beside a loss for the log": ("real", lambda p, y: (F.l1_loss(p, y), mse(p, y))[1], mse),
    "l1 by hand": ("real", lambda p, y: (p - y).abs().sum(), F.l1_loss),
    "many outputs": ("vector", lambda p, y: (p - y).square().sum(1).mean(), mse),
    "smooth l1": ("real", nn.SmoothL1Loss(beta=0.6), lambda p, y: huber(p, y) / 0.6),
    "bce of sigmoid": ("binary", lambda p, y: F.binary_cross_entropy(p.sigmoid(), y), logistic),
    "bce by hand": ("binary", logistic, logistic),
    "pos_weight": (
        "binary",
        nn.BCEWithLogitsLoss(pos_weight=WEIGHT[2:]),
        partial(logistic, weight=3),
    ),
    "nll": ("class", lambda p, y: F.nll_loss(p.log_softmax(1), y), F.cross_entropy),
    "ce by hand": ("class", lambda p, y: picked(p, y).mean(), F.cross_entropy),
    "one-hot": ("class", lambda p, y: F.cross_entropy(p, F.one_hot(y, 3).float()), F.cross_entropy),
    "class weights": ("class", *[nn.CrossEntropyLoss(WEIGHT)] * 2),
    "smoothing": ("class", *[nn.CrossEntropyLoss(label_smoothing=0.1)] * 2),
}
UNKNOWN = {
    "huber by hand": ("real", huber),
    "class weights by hand": ("class", lambda p, y: (WEIGHT[y] * picked(p, y)).mean()),
    "root": ("real", lambda p, y: F.mse_loss(p, y).sqrt()),
    "quantile, far below": (
        "large",
        lambda p, y: torch.maximum(0.9 * (y - p), 0.1 * (p - y)).mean(),
    ),
    "row weights": ("real", lambda p, y: (y.abs() * (p - y).square()).mean()),
    "two terms": ("real", lambda p, y: F.mse_loss(p, y) + F.l1_loss(p, y)),
    "two heads": (
        "vector",
        lambda p, y: F.mse_loss(p[:, 0], y[:, 0]) + F.l1_loss(p[:, 1], y[:, 1]),
    ),
    "changed in place": ("real", lambda p, y: mse(p.mul_(3), y)),
    "likelihood": ("vector", lambda p, y: F.gaussian_nll_loss(p[:, 0], y[:, 0], p[:, 1].exp())),
    "focal": ("binary", focal),
    "ranking": ("real", lambda p, y: F.softplus(p.T - p)[y > y.T].mean()),
    "survival": ("real", survival),
}


@pytest.mark.sees_leak
@pytest.mark.parametrize("name", KNOWN)
def test_a_known_loss_is_its_mean_over_rows(name, said):
    kind, loss, error = KNOWN[name]
    make, rows = problem(kind, loss)
    model, estimator = estimated(make, rows)
    held_out = [(own(x), y) for own, (x, y) in halves(make, rows)]
    test = error(*map(torch.cat, zip(*held_out, strict=True)))
    train = error(model(X), TARGETS[kind][0])
    assert last(estimator) == pytest.approx(test.item(), rel=1e-4)
    assert last(estimator, "est_train_error") == pytest.approx(train.item(), rel=1e-4)
    assert BLACK_BOX not in said[-1]


@pytest.mark.sees_leak
@pytest.mark.parametrize("name", UNKNOWN)
def test_any_other_loss_is_what_the_step_returns(name, said):
    kind, loss = UNKNOWN[name]
    make, rows = problem(kind, loss)
    assert_cross_validates(make, on_output(loss), rows)
    assert BLACK_BOX in said[-1]
    assert ("depends on the batch size" in said[-1]) == (name in ("root", "ranking", "survival"))


@pytest.mark.filterwarnings("ignore:.*outside the regime")
@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        ("real", F.mse_loss, lambda p, y: torch.linalg.norm(p - y) ** 2 / len(y)),
        ("binary", nn.BCEWithLogitsLoss(), KNOWN["bce of sigmoid"][1]),
        ("class", F.cross_entropy, KNOWN["nll"][1]),
    ],
)
def test_two_spellings_give_one_onsager_estimate(kind, first, second):
    x, y = classification() if kind == "class" else regression()
    data = loader(x, (y > 0).float() if kind == "binary" else y)
    net = mlp(120, 4, TARGETS[kind][1])
    curves = (curve(fit(Model(net, loss), data, "onsager")) for loss in (first, second))
    assert distance(*curves) < 1e-4


def penalised(model, x, y):
    hidden = model.net[:2](x)
    penalty = hidden.abs().mean() + model.net[0].weight.square().sum()
    return F.mse_loss(model.net[2](hidden)[:, 0], y).clamp(max=50) + 0.1 * penalty


def slope_penalty(model, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(model(x).sum(), x, create_graph=True)[0].square().mean()


def reentrant(model, x, y):
    return F.mse_loss(checkpoint(model.net[2], model.net[:2](x), use_reentrant=True)[:, 0], y)


@pytest.mark.sees_leak
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize(
    "step",
    [penalised, lambda model, x, y: slope_penalty(model, x) + squared(model, x, y), reentrant],
)
def test_penalties_and_checkpointing_leave_the_loss_known(step):
    assert_cross_validates(partial(Stepper, step), squared)


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    "step",
    [
        lambda model, x, y: log_cosh(model, x, y) + slope_penalty(model, x),
        lambda model, x, y: F.l1_loss(model(torch.cat([x, -x]))[:, 0], y.repeat(2)),
    ],
    ids=["takes gradients", "makes several windows of a row"],
)
def test_other_black_boxes(step):
    assert_cross_validates(partial(Stepper, step), step)


@pytest.mark.sees_leak
def test_a_sum_is_on_the_scale_of_the_users_batch():
    make = partial(Stepper, lambda model, x, y: len(x) * log_cosh(model, x, y))
    assert_cross_validates(make, lambda model, x, y: 24 * log_cosh(model, x, y))


@pytest.mark.sees_leak
def test_a_step_that_takes_one_batch_size(said):
    make = partial(Stepper, lambda model, x, y: log_cosh(model, x.view(24, 6), y))
    assert_cross_validates(make, log_cosh)
    assert "takes 24 rows only" in said[-1]


@pytest.mark.sees_leak
def test_an_output_that_starts_at_zero_is_not_taken_for_the_prediction():
    def make():
        model = Stepper(step)
        for parameter in model.net[2].parameters():
            nn.init.zeros_(parameter)
        return model

    step = on_output(lambda p, y: mse(5 * p[:, 0], y))
    assert_cross_validates(make, step)


@pytest.mark.sees_leak
def test_lazy_layers():
    def make():
        return Stepper(squared, nn.Sequential(nn.LazyLinear(4), nn.Tanh(), nn.LazyLinear(1)))

    assert_cross_validates(make, squared)


@pytest.mark.sees_leak
def test_a_teacher_that_starts_as_the_student_and_is_averaged_in_the_step():
    def make():
        model = Stepper(step)
        model.teacher = mlp(6, 4, 1).requires_grad_(False)
        return model

    def step(model, x, y):
        for slow, fast in zip(model.teacher.parameters(), model.net.parameters(), strict=True):
            slow.data.lerp_(fast.data, 0.5)
        return log_cosh(model, x, y + model.teacher(x)[:, 0])

    assert_cross_validates(make, step)


def test_a_final_sigmoid_layer_is_read_as_probabilities(said):
    step = on_output(lambda p, y: -(y * p.log() + (1 - y) * (1 - p).log()).mean())
    estimated(partial(Stepper, step, mlp(6, 4, 1).append(nn.Sigmoid())), problem("binary", mse)[1])
    assert "binary cross-entropy" in said[-1]


def test_rows_with_no_label_do_not_count():
    y = LABELS.masked_fill(torch.arange(24) % 3 == 0, -100)
    make, hits = problem("class", F.cross_entropy)[0], MulticlassAccuracy(3, average="micro")
    model, estimator = estimated(make, list(zip(X, y, strict=True)), metrics={"hits": hits})
    rows = estimator.out_of_sample()
    assert last(estimator, "est_train_error") == pytest.approx(F.cross_entropy(model(X), y).item())
    assert last(estimator) == pytest.approx(F.cross_entropy(rows.prediction, y).item())
    assert last(estimator, "est_test_hits") == pytest.approx(
        (rows.prediction.argmax(1) == y).sum() / 16
    )
    assert torch.equal(rows.loss.isnan(), y < 0)


def selected(model, x, y):
    return squared(model, x[y.isfinite()], y[y.isfinite()])


def masked(model, x, y):
    losses = F.mse_loss(model(x)[:, 0], y.nan_to_num(), reduction="none")
    return (losses * y.isfinite()).sum() / y.isfinite().sum()


def missing(gone):
    return [(x, y + math.nan if row in gone else y) for row, (x, y) in enumerate(PAIRS)]


@pytest.mark.sees_leak
@pytest.mark.parametrize("step", [selected, masked])
def test_missing_targets(step):
    assert_cross_validates(partial(Stepper, step), step, missing(range(6)))


def test_nan_is_refused_only_if_it_reaches_the_loss():
    assert "NaN in the rows" in refusal(partial(Stepper, log_cosh), rows=missing([7]))
    make = partial(Stepper, lambda model, x, y: squared(model, x, x[:, 0]))
    assert math.isfinite(last(estimated(make, missing([7]))[1]))


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize("loss", [F.mse_loss, mse])
def test_a_column_against_a_vector_is_refused(loss):
    assert "broadcasts" in refusal(partial(Stepper, on_output(loss)))


def test_a_model_that_learns_nothing_has_no_gap_though_its_loss_grows_with_the_batch():
    def contrastive(model, x, y):
        return F.cross_entropy(model(x) @ x.T, torch.arange(len(x)))

    make = partial(Stepper, contrastive, mlp(6, 3, 6), partial(torch.optim.Adam, lr=0.0))
    assert last(estimated(make, epochs=1)[1], "est_gap") == pytest.approx(0, abs=1e-6)


@pytest.mark.sees_leak
def test_each_rows_loss_in_a_black_box():
    make = partial(Stepper, log_cosh)
    found = estimated(make)[1].out_of_sample().loss
    for fold, (model, (x, y)) in enumerate(halves(make)):
        expected = (model(x)[:, 0] - y).cosh().log().detach()
        torch.testing.assert_close(found[fold::2], expected, rtol=1e-3, atol=1e-5)


def test_a_black_box_resumes_and_is_the_same_in_a_plain_loop():
    straight = estimated(partial(Stepper, log_cosh))[1]
    estimated(partial(Stepper, log_cosh), epochs=2)[0].trainer.save_checkpoint("half.ckpt")
    resumed = GeneralizationEstimator("folds", folds=FOLDS)
    trainer(resumed, epochs=3).fit(Stepper(log_cosh), loader(X, Y), ckpt_path="half.ckpt")
    assert distance(curve(resumed), curve(straight)) < 1e-5

    model = Stepper(log_cosh)
    optimizer = model.configure_optimizers()
    tracker = Tracker(model, optimizer, lambda model, batch: log_cosh(model, *batch))
    for _ in range(3):
        with tracker.batch((X, Y)):
            optimizer.zero_grad()
            log_cosh(model, X, Y).backward()
            optimizer.step()
        tracker.end_epoch()
    followed = fit(
        Stepper(log_cosh), loader(X, Y), epochs=3, folds=tracker.out_of_sample((X, Y)).fold
    )
    assert tracker.estimate()["est_test_error"] == pytest.approx(last(followed), rel=1e-5)


def test_rows_have_their_batchs_loss_if_the_step_cannot_take_one_alone():
    def step(model, x, y):
        assert len(y.unique()) > 1
        return log_cosh(model, x, y)

    estimator = estimated(partial(Stepper, step))[1]
    with pytest.warns(EstimateWarning, match="single row"):
        assert estimator.out_of_sample().loss.mean() == pytest.approx(last(estimator))


@pytest.mark.sees_leak
def test_a_black_box_estimates_the_true_test_error():
    x, y = regression(1200, 96)
    model = Stepper(log_cosh, mlp(96, 8, 1))
    estimator = fit(model, loader(x[:200], y[:200, 0], batch_size=10), epochs=2)
    own, fresh = (
        log_cosh(model, x[part], y[part, 0]).item() for part in (slice(200), slice(200, None))
    )
    assert last(estimator, "est_train_error") == pytest.approx(own, rel=1e-4)
    assert own < 0.8 * fresh, "The model has not overfitted enough to test an estimate."
    assert last(estimator) == pytest.approx(fresh, abs=min(0.2 * fresh, (fresh - own) / 2))
    of_rows = estimator.out_of_sample().loss.std().item() / 200**0.5
    assert last(estimator, "est_test_error_se") == pytest.approx(of_rows, rel=0.3)
