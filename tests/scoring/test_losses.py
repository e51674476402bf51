"""However the loss is spelled, the logged error is its row mean, with no factor or penalty."""

from functools import cache, partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torchmetrics.classification import MulticlassAccuracy

from tests.support import SGD, Model, classification, curve, distance, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning, UnsupportedSetupError

WEIGHT = torch.tensor([0.5, 1.0, 1.5])
POSITIVE = torch.tensor([3.0])
BOTH_METHODS = [
    pytest.param("folds", marks=pytest.mark.sees_leak),
    pytest.param("onsager", marks=pytest.mark.sees_no_correction),
]


def squared(p, y):
    return (p - y).square().mean()


def huber(p, y):
    size = (p - y).abs()
    return torch.where(size < 0.6, size**2 / 2, 0.6 * (size - 0.3)).mean()


def picked(p, y):
    return -p.log_softmax(1)[torch.arange(len(y)), y]


def logistic(p, y, weight=1.0):
    return -(weight * y * F.logsigmoid(p) + (1 - y) * F.logsigmoid(-p)).mean()


# The kind of target, the step's loss, and the error that should be logged.
SPELLINGS = {
    "module": ("real", nn.MSELoss(), squared),
    "sum": ("real", lambda p, y: F.mse_loss(p, y, reduction="sum") / 30, squared),
    "swapped": ("real", lambda p, y: F.mse_loss(y, p), squared),
    "half, by hand": ("real", lambda p, y: 0.5 * ((y - p) ** 2).mean(), squared),
    "squeezed": ("real", lambda p, y: (p.squeeze() - y.squeeze()).pow(2).mean(), squared),
    "norm": ("real", lambda p, y: torch.linalg.norm(p - y) ** 2 / len(y), squared),
    "scaled target": ("real", lambda p, y: squared(p, y / 2), lambda p, y: squared(p, y / 2)),
    "unused loss": ("real", lambda p, y: (F.l1_loss(p, y), squared(p, y))[1], squared),
    "many outputs": ("vector", lambda p, y: (p - y).square().sum(1).mean(), squared),
    "huber": ("real", nn.HuberLoss(delta=0.6), huber),
    "huber by hand": ("real", huber, huber),
    "smooth l1": ("real", nn.SmoothL1Loss(beta=0.6), lambda p, y: huber(p, y) / 0.6),
    "bce": ("binary", nn.BCEWithLogitsLoss(), logistic),
    "bce of sigmoid": ("binary", lambda p, y: F.binary_cross_entropy(p.sigmoid(), y), logistic),
    "bce by hand": ("binary", logistic, logistic),
    "pos_weight": (
        "binary",
        nn.BCEWithLogitsLoss(pos_weight=POSITIVE),
        partial(logistic, weight=3),
    ),
    "pos_weight by hand": ("binary", partial(logistic, weight=3), partial(logistic, weight=3)),
    "ce": ("class", nn.CrossEntropyLoss(), F.cross_entropy),
    "nll": ("class", lambda p, y: F.nll_loss(p.log_softmax(1), y), F.cross_entropy),
    "ce by hand": ("class", lambda p, y: picked(p, y).mean(), F.cross_entropy),
    "one-hot": ("class", lambda p, y: F.cross_entropy(p, F.one_hot(y, 3).float()), F.cross_entropy),
    "class weights": (
        "class",
        nn.CrossEntropyLoss(WEIGHT),
        lambda p, y: (WEIGHT[y] * picked(p, y)).mean(),
    ),
    "class weights by hand": (
        "class",
        lambda p, y: (WEIGHT[y] * picked(p, y)).mean(),
        lambda p, y: (WEIGHT[y] * picked(p, y)).mean(),
    ),
    "smoothing": ("class", *[nn.CrossEntropyLoss(label_smoothing=0.1)] * 2),
    "smoothing by hand": (
        "class",
        lambda p, y: (0.9 * picked(p, y) - 0.1 * p.log_softmax(1).mean(1)).mean(),
        nn.CrossEntropyLoss(label_smoothing=0.1),
    ),
}


@cache
def population(kind):
    """The 60 training rows, and many fresh ones."""
    outputs = 3 if kind == "vector" else 1
    draw = classification if kind == "class" else partial(regression, outputs=outputs)
    parts = draw(), draw(2000, seed=1)
    return [(x, (y > 0).float() if kind == "binary" else y) for x, y in parts]


def problem(kind):
    x, y = population(kind)[0]
    net = mlp(120, 4, 3 if kind in ("class", "vector") else 1)
    return net, x, y.clone()


@torch.no_grad()
def assert_finds_the_gap(estimator, model, kind, loss, rows=slice(None)):
    """The estimate lies above the training error by about as much as the model has overfitted.

    So few rows may be easier or harder than fresh ones by chance. The gap of the untrained
    network measures that, and is taken off.
    """
    (x, y), (fresh_x, fresh_y) = population(kind)
    before, after = (
        float(loss(net(fresh_x), fresh_y) - loss(net(x[rows]), y[rows]))
        for net in (problem(kind)[0], model)
    )
    train, test = (estimator.history[f"est_{part}_error"][-1] for part in ("train", "test"))
    assert after - before > 0.05 * train, "The model has not overfitted enough to test an estimate."
    assert test - train == pytest.approx(after - before, rel=0.5)


@pytest.mark.parametrize("method", BOTH_METHODS)
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_training_error_is_the_row_mean(name, method):
    kind, loss, expected = SPELLINGS[name]
    net, x, y = problem(kind)
    model = Model(net, loss)
    estimator = fit(model, loader(x, y, batch_size=25), method, epochs=2)
    error = estimator.history["est_train_error"][-1]
    assert error == pytest.approx(expected(model(x), y).item(), rel=1e-4)
    assert_finds_the_gap(estimator, model, kind, expected)


@pytest.mark.parametrize(
    ("first", "second"),
    [("module", "norm"), ("bce", "bce of sigmoid"), ("ce", "nll"), ("huber", "huber by hand")],
)
@pytest.mark.filterwarnings("ignore:.*outside the regime")
@pytest.mark.parametrize("width", [4, 16])
def test_two_spellings_give_one_estimate(first, second, width):
    def estimate(name):
        kind, loss, _ = SPELLINGS[name]
        net, x, y = problem(kind)
        net = mlp(120, width, net[-1].out_features)
        return curve(fit(Model(net, loss), loader(x, y), "onsager"))

    assert distance(estimate(first), estimate(second)) < 1e-4


def test_a_final_sigmoid_or_softmax_layer_is_read_as_probabilities():
    net, x, y = problem("binary")
    model = Model(
        nn.Sequential(net, nn.Sigmoid()),
        lambda p, y: -(y * p.log() + (1 - y) * (1 - p).log()).mean(),
    )
    error = fit(model, loader(x, y)).history["est_train_error"][-1]
    assert error == pytest.approx(F.binary_cross_entropy(model(x), y).item(), rel=1e-4)


def test_penalties_are_left_out():
    class Penalised(Model):
        def training_step(self, batch, batch_idx):
            hidden = self.net[:2](batch[0])
            penalty = hidden.abs().mean() + self.net[0].weight.square().sum()
            return F.mse_loss(self.net[2](hidden), batch[1]) + 0.1 * penalty

    (x, y), model = regression(), Penalised()
    error = fit(model, loader(x, y)).history["est_train_error"][-1]
    assert error == pytest.approx(F.mse_loss(model(x), y).item(), rel=1e-5)


@pytest.mark.parametrize("method", BOTH_METHODS)
def test_loss_names_any_other_row_loss(method):
    def log_cosh(p, y):
        return (p - y) + F.softplus(2 * (y - p))

    (x, y), model = regression(), Model(loss=lambda p, y: log_cosh(p[:, 0], y).mean())
    with pytest.raises(UnsupportedSetupError, match="loss="):
        fit(model, loader(x, y[:, 0]), "onsager")
    estimator = fit(model, loader(x, y[:, 0]), method, epochs=6, loss=log_cosh)
    error = estimator.history["est_train_error"][-1]
    assert error == pytest.approx(log_cosh(model(x), y).mean().item(), rel=1e-5)
    assert_finds_the_gap(estimator, model, "real", lambda p, y: log_cosh(p, y).mean())


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, y: F.mse_loss(p, y).sqrt(),
        lambda p, y: (y.abs() * (p - y).square()).mean(),
        lambda p, y: F.mse_loss(p, y) + F.l1_loss(p, y),
    ],
    ids=["rmse", "row weights", "two terms"],
)
def test_other_losses_are_what_the_step_returns_unless_loss_is_given(loss):
    (x, y), model = regression(), Model(loss=loss, optimizer=SGD)
    error = fit(model, loader(x, y)).history["est_train_error"][-1]
    assert error == pytest.approx(loss(model(x), y).item())
    model = Model(loss=loss, optimizer=SGD)
    with pytest.warns(EstimateWarning, match="not the loss that the training step minimises"):
        estimator = fit(model, loader(x, y), loss=nn.MSELoss(reduction="none"))
    assert estimator.active_method == "folds"
    assert estimator.history["est_train_error"][-1] == pytest.approx(squared(model(x), y).item())


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize("loss", [F.mse_loss, squared])
def test_broadcasting_is_refused(loss):
    x, y = regression()
    with pytest.raises(UnsupportedSetupError, match=r"\(m, 1\) against a vector of shape \(m,\)"):
        fit(Model(loss=loss), loader(x, y[:, 0]))


@pytest.mark.filterwarnings("ignore:loss= is not the loss")
def test_an_ambiguous_target_is_named_with_target():
    class Weighted(Model):
        def training_step(self, batch, batch_idx):
            x, weight, y = batch
            return (weight * F.softplus(-self(x) * y)).mean()

    (x, y), model, error = regression(), Weighted(), nn.MSELoss(reduction="none")
    data = loader(x, torch.rand(60, 1), y)
    with pytest.raises(UnsupportedSetupError, match="set target= to one of 0, 1, 2"):
        fit(model, data, loss=error)
    estimator = fit(model, data, loss=error, target=-1)
    assert estimator.history["est_train_error"][-1] == pytest.approx(squared(model(x), y).item())


@pytest.mark.filterwarnings("ignore:loss= is not the loss")
@pytest.mark.parametrize(
    ("loss", "compared"),
    [
        (
            lambda p, y: F.mse_loss(p[:, :1].sigmoid(), y / 9).sqrt(),
            lambda p, y: (p.sigmoid(), y / 9),
        ),
        (lambda p, y: squared(3 * p[:, :1], y).sqrt(), lambda p, y: (3 * p, y)),
        (lambda p, y: F.gaussian_nll_loss(p[:, :1], y, p[:, 1:].exp()), lambda p, y: (p, y)),
    ],
)
def test_loss_is_applied_to_what_the_step_compares(loss, compared):
    (x, y), model = regression(), Model(mlp(120, 4, 2), loss)
    estimator = fit(model, loader(x, y), loss=nn.MSELoss(reduction="none"))
    expected = squared(*compared(model(x)[:, :1], y)).item()
    assert estimator.history["est_train_error"][-1] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:loss= is not the loss")
def test_target_picks_one_of_two_heads():
    class TwoHeads(Model):
        def training_step(self, batch, batch_idx):
            main, side = self(batch[0]).split(1, dim=1)
            return F.mse_loss(main, batch[1]) + F.l1_loss(side, batch[2])

    (x, y), model = regression(outputs=2), TwoHeads(mlp(120, 4, 2))
    data = loader(x, *y.split(1, dim=1))
    with pytest.raises(UnsupportedSetupError, match="target="):
        fit(model, data, loss=nn.MSELoss(reduction="none"))
    estimator = fit(model, data, loss=nn.MSELoss(reduction="none"), target=1)
    expected = squared(model(x)[:, 0], y[:, 0]).item()
    assert estimator.history["est_train_error"][-1] == pytest.approx(expected)


@pytest.mark.sees_no_correction
def test_rows_with_no_label_do_not_count():
    net, x, y = problem("class")
    y[::2], model = -100, Model(net, F.cross_entropy)
    estimator = fit(model, loader(x, y), metrics={"hits": MulticlassAccuracy(3, average="micro")})
    rows, last = estimator.out_of_sample(), {k: v[-1] for k, v in estimator.history.items()}
    assert last["est_train_error"] == pytest.approx(F.cross_entropy(model(x), y).item())
    assert last["est_test_error"] == pytest.approx(F.cross_entropy(rows.prediction, y).item())
    assert last["est_test_hits"] == pytest.approx((rows.prediction.argmax(1) == y).sum() / 30)
    assert torch.equal(rows.loss.isnan(), y < 0)
    assert_finds_the_gap(estimator, model, "class", F.cross_entropy, rows=y >= 0)


def test_a_step_that_caps_its_loss_or_takes_gradients_is_still_squared_error():
    class Smooth(Model):
        def training_step(self, batch, batch_idx):
            x = batch[0].clone().requires_grad_()
            prediction = self(x)
            (slope,) = torch.autograd.grad(prediction.sum(), x, create_graph=True)
            return F.mse_loss(prediction, batch[1]).clamp(max=50) + slope.square().mean()

    (x, y), model = regression(), Smooth()
    error = fit(model, loader(x, y), "folds").history["est_train_error"][-1]
    assert error == pytest.approx(squared(model(x), y).item())


def test_a_loss_that_changes_warns():
    class Annealed(Model):
        def on_train_epoch_start(self):
            self.criterion.delta = 1 / (1 + self.current_epoch)

    with pytest.warns(EstimateWarning, match="loss has changed by epoch 4"):
        fit(Annealed(loss=nn.HuberLoss()), loader(*regression()), "folds")
