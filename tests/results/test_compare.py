"""``compare`` pairs the rows of several runs, and refuses runs that cannot be paired."""

import math
from functools import cache, partial

import pytest
import torch
import torch.nn.functional as F

from tests.support import Model, curve, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning, GeneralizationEstimator, compare

X, Y = regression(120, 10)
LABELS = (Y > 0).long()[:, 0]


def run(lr=0.01, loss=F.mse_loss, rows=(X, Y), net=(10, 8, 1), epochs=2, data=None, **arguments):
    model = Model(mlp(*net), loss, partial(torch.optim.Adam, lr=lr))
    estimator = fit(model, data or loader(*rows), epochs=epochs, **arguments)
    return estimator, model


@cache
def usual():
    return run()[0]


def rmse(prediction, target):
    return F.mse_loss(prediction, target).sqrt()


@pytest.mark.sees_leak
def test_the_ranking_and_the_differences_are_those_of_fresh_rows():
    x, y = regression(4000, 10, seed=1)
    shuffled = loader(X, Y, batch_size=60, shuffle=True)
    runs = {
        "overfits": run(0.05, net=(10, 32, 1), epochs=60, data=shuffled),
        "untrained": run(1e-4, epochs=2),
        "good": run(0.01, epochs=40),
        "nearly\nthe same": run(0.011, epochs=40),
    }
    table = compare({name: estimator for name, (estimator, _) in runs.items()})
    truth = {name: F.mse_loss(model(x), y).item() for name, (_, model) in runs.items()}
    best, second, third, worst = table
    assert {third, worst} == {"overfits", "untrained"}
    assert table[best] == (pytest.approx(curve(runs[best][0])[-1]), 0, 0, 0)
    for name in (second, third, worst):
        assert table[name].difference == pytest.approx(table[name].error - table[best].error)
        assert table[name].low < truth[name] - truth[best] < table[name].high
    assert table[worst].low > 0
    # Pairing is what makes the interval of two similar runs far narrower than their own.
    low, high = runs[second][0].error_interval()
    assert table[second].high - table[second].low < (high - low) / 5
    assert len(str(table).splitlines()) == 6


def test_a_group_is_one_draw():
    x, y = (part[:20].repeat(9, 1) for part in (X, Y))
    rows, groups = (x + 1e-3 * torch.randn_like(x), y), torch.arange(180) % 20
    runs = {lr: run(lr, rows=rows, groups=groups + 100 * lr)[0] for lr in (0.01, 0.02)}
    first, second = (estimator.out_of_sample().loss for estimator in runs.values())
    spread = (first - second).view(9, 20).mean(0).std() / math.sqrt(20)
    gaps = abs(sum(sign * curve(runs[lr], "est_gap")[-1] for sign, lr in ((1, 0.01), (-1, 0.02))))
    _, worse = compare(runs).values()
    assert worse.high - worse.difference == pytest.approx(
        float(2 * 2.093 * spread + gaps / 8), rel=1e-2
    )
    with pytest.raises(ValueError, match="other groups"):
        compare({"grouped": runs[0.01], "not": run(rows=rows)[0]})


@pytest.mark.parametrize("change", ["order", "precision", "features"])
def test_the_same_rows_pair_in_another(change):
    order = torch.randperm(120)
    arguments = {
        "order": {"rows": (X[order], Y[order])},
        "precision": {"options": {"precision": "64-true"}},
        "features": {"rows": (1.01 * X, Y)},
    }
    _, worse = compare({"usual": usual(), "other": run(**arguments[change])[0]}).values()
    assert worse.high - worse.low < 0.1 * worse.error


def test_one_logit_and_two_are_the_same_loss():
    def binary(prediction, target):
        return F.binary_cross_entropy_with_logits(prediction[:, 0], target.float())

    runs = {
        "one": run(loss=binary, rows=(X, LABELS))[0],
        "two": run(loss=F.cross_entropy, rows=(X, LABELS), net=(10, 8, 2))[0],
    }
    table = compare(runs)
    assert all(table[name].error == pytest.approx(curve(runs[name])[-1]) for name in runs)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rows": (X[1:], Y[1:])}, "other rows: they used 120 and 119"),
        ({"rows": (X, Y + 1)}, "other rows"),
        ({"loss": F.l1_loss}, "squared error .* absolute error"),
        ({"loss": lambda p, y: F.mse_loss(p, y.exp())}, "other settings, targets"),
        ({"loss": rmse}, "other losses"),
    ],
)
def test_other_rows_and_losses_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        compare({"usual": usual(), "other": run(epochs=1, **arguments)[0]})


def test_the_remedy_for_other_losses_works():
    model = Model(mlp(10, 8, 1), F.l1_loss)
    other = fit(model, loader(X, Y), "folds", epochs=1, loss=lambda p, y: (p - y) ** 2)
    assert set(compare({"usual": usual(), "other": other})) == {"usual", "other"}


def test_black_boxes_are_compared_if_their_steps_agree():
    first, second = (run(lr, rmse)[0] for lr in (0.01, 0.02))
    table = compare({"first": first, "second": second})
    assert table["first"].error == pytest.approx(curve(first)[-1])
    _, worse = table.values()
    assert worse.low < worse.difference < worse.high
    with pytest.raises(ValueError, match="other losses"):
        compare({"first": first, "other": run(loss=lambda p, y: 2 * rmse(p, y), epochs=1)[0]})
    with pytest.warns(EstimateWarning, match="cannot be checked"):
        compare({"first": first, "wider": run(loss=rmse, net=(10, 9, 1), epochs=1)[0]})


def test_black_boxes_with_equal_layers_may_be_other_networks():
    class Functional(Model):
        def forward(self, x):
            return self.net[2](F.relu(self.net[0](x)))

    relu = fit(Functional(mlp(10, 8, 1), rmse), loader(X, Y), epochs=1)
    with pytest.warns(EstimateWarning, match="cannot be checked"):
        compare({"relu": relu, "tanh": run(loss=rmse, epochs=1)[0]})


def test_a_run_that_diverged_comes_last():
    model = Model(mlp(10, 1), optimizer=partial(torch.optim.SGD, lr=1e12))
    with pytest.warns(EstimateWarning, match="diverged"):
        wild = fit(model, loader(X, Y), "folds")
    table = compare({"wild": wild, "usual": usual()})
    assert list(table) == ["usual", "wild"]
    assert math.isnan(table["wild"].error)


def test_bad_candidates_are_named():
    with pytest.raises(TypeError, match="takes a dict"):
        compare([usual()])
    with pytest.raises(TypeError, match="'a' is a Model"):
        compare({"a": Model()})
    with pytest.raises(RuntimeError, match=r"'b' cannot be compared.*Fit first"):
        compare({"a": usual(), "b": GeneralizationEstimator()})
    with pytest.raises(ValueError, match="one estimator"):
        compare({"a": usual(), "b": usual()})
