"""Where the prediction is found, what ``loss=`` is applied to, and the mode that scores it."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torchmetrics import MeanSquaredError

from tests.step.steps import (
    RETURN_THE_DICT,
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
from tests.support import Model, curve, distance, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning


def error(p, y):
    return (p - y) ** 2


def test_what_needs_an_unknown_prediction_names_one_remedy():
    make = partial(Stepper, log_cosh)
    assert RETURN_THE_DICT in refusal(make, metrics=MeanSquaredError())
    assert RETURN_THE_DICT in refusal(make, loss=error)
    with pytest.raises(RuntimeError) as caught:
        _ = estimated(make, epochs=1)[1].out_of_sample().prediction
    assert RETURN_THE_DICT in str(caught.value)


@pytest.mark.sees_leak
@pytest.mark.parametrize("loss", [None, error])
@pytest.mark.parametrize("leave", [torch.clone, torch.detach])
def test_the_returned_dict_is_that_remedy(leave, loss):
    def step(model, x, y):
        prediction = 3 * model(x)[:, 0]
        loss = (prediction - y).cosh().log().mean()
        return {"loss": loss, "prediction": leave(prediction), "target": y}

    def expected(model, x, y):
        return F.mse_loss(3 * model(x)[:, 0], y) if loss else step(model, x, y)["loss"]

    make = partial(Stepper, step)
    estimator = assert_cross_validates(make, expected, loss=loss, metrics=MeanSquaredError())[1]
    found = estimator.out_of_sample().prediction
    for fold, (model, (x, _)) in enumerate(halves(make)):
        torch.testing.assert_close(found[fold::2], 3 * model(x)[:, 0], rtol=0, atol=1e-4)
    assert last(estimator, "est_test_mean_squared_error") == pytest.approx(
        F.mse_loss(found, Y).item()
    )


@pytest.mark.filterwarnings("ignore:.*outside the regime")
def test_the_returned_dict_and_loss_give_the_onsager_method_any_loss():
    def step(model, x, y):
        prediction = 2 * model(x)
        return {"loss": error(prediction, y).mean(), "prediction": prediction, "target": y}

    known = Model(loss=lambda p, y: F.mse_loss(2 * p, y))
    shown = Stepper(step, mlp(120, 4, 1), known.make_optimizer)
    data = loader(*regression())
    found = fit(shown, data, "onsager", loss=error)
    assert distance(curve(found), curve(fit(known, data, "onsager"))) < 1e-4


@pytest.mark.sees_leak
def test_a_detached_dict_keeps_the_known_loss_without_its_penalty():
    def step(model, x, y):
        prediction = model(x)[:, 0]
        loss = F.mse_loss(prediction, y) + model.net[0].weight.square().sum()
        return {"loss": loss, "prediction": prediction.detach(), "target": y}

    assert_cross_validates(partial(Stepper, step), squared)


def gaussian(p, y):
    return F.gaussian_nll_loss(p[:, 0], y, p[:, 1].exp(), reduction="none")


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    ("step", "loss", "expected"),
    [
        (
            lambda model, x, y: gaussian(model(x), y).sum(),
            gaussian,
            lambda model, x, y: gaussian(model(x), y).mean(),
        ),
        (
            lambda model, x, y: squared(model, x, y / 9).sqrt(),
            error,
            lambda model, x, y: squared(model, x, y / 9),
        ),
    ],
    ids=["the output, if it gives the gradient", "the operands of a torch loss"],
)
def test_loss_is_applied_to(step, loss, expected):
    assert_cross_validates(lambda: Stepper(step, mlp(6, 4, 2)), expected, loss=loss)


def test_target_picks_one_of_two_heads():
    def step(model, x, y, side):
        return squared(model, x, y) + F.l1_loss(model(x)[:, 1], side)

    make, rows = partial(Stepper, step, mlp(6, 4, 2)), list(zip(X, Y, Y.sin(), strict=True))
    assert RETURN_THE_DICT in refusal(make, rows=rows, loss=error)
    model, estimator = estimated(make, rows, loss=error, target=1)
    assert last(estimator, "est_train_error") == pytest.approx(squared(model, X, Y).item())


class Converts(nn.Module):
    """Gives its raw output only in training mode."""

    def __init__(self, convert, outputs):
        super().__init__()
        self.first, self.last, self.convert = mlp(6, 8, bias=False), mlp(8, outputs), convert
        self.norm = nn.BatchNorm1d(8)

    def raw(self, x):
        return self.last(F.dropout(self.norm(self.first(x)), 0.5, self.training))

    def forward(self, x):
        return self.raw(x) if self.training else self.convert(self.raw(x))


def binary(model, x, y):
    return F.binary_cross_entropy_with_logits(model(x)[:, 0], (y > 0).float())


def classes(model, x, y):
    return F.cross_entropy(model(x), (y > 0).long())


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    ("step", "convert", "outputs"),
    [
        (binary, torch.sigmoid, 1),
        (classes, lambda output: output.softmax(1), 2),
        (classes, lambda output: output.argmax(1), 2),
        (log_cosh, lambda output: 10 * output + 3, 1),
    ],
)
def test_output_that_is_converted_only_in_evaluation_mode(step, convert, outputs):
    def make():
        return Stepper(step, Converts(convert, outputs))

    assert_cross_validates(make, lambda model, x, y: step(model.net.raw, x, y))


def mixup(model, x, y):
    share, other = torch.rand(()), torch.randperm(len(x))
    return squared(model, x.lerp(x[other], share), y.lerp(y[other], share))


@pytest.mark.sees_leak
def test_mixup_in_evaluation_mode_is_told_a_remedy_that_works():
    with pytest.warns(EstimateWarning, match=r"under `if self\.training`"):
        estimated(partial(Stepper, mixup), epochs=1)
    make = partial(Stepper, lambda model, x, y: (mixup if model.training else squared)(model, x, y))
    assert_cross_validates(make, squared)
