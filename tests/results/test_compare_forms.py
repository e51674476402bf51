"""``compare`` takes saved results and arrays of predictions, and ranks by a metric."""

import io
from functools import cache

import pytest
import torch
import torch.nn.functional as F
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, cross_val_predict
from torchmetrics import MeanAbsoluteError, MeanSquaredError, R2Score
from torchmetrics.classification import BinaryAUROC, MulticlassAccuracy

from tests.results.test_compare import LABELS, X, Y, run, usual
from tests.support import loader, mlp, regression
from torch_gen_est import EstimateWarning, Tracker, compare

RIDGE = cross_val_predict(Ridge(), X, Y[:, 0])


def saved(estimator, *batch):
    file = io.BytesIO()
    torch.save(estimator.out_of_sample(*batch), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@cache
def classifier(outputs):
    def binary(prediction, target):
        return F.binary_cross_entropy_with_logits(prediction[:, 0], target.float())

    loss = binary if outputs == 1 else F.cross_entropy
    labels = LABELS if outputs < 3 else LABELS + (Y[:, 0] > 1)
    return run(loss=loss, rows=(X, labels), net=(10, 8, outputs))[0], labels


def test_saved_results_compare_as_their_estimators_do():
    runs = {"usual": usual(), "other": run(0.03)[0]}
    wanted = compare(runs | {"ridge": RIDGE})
    assert wanted["ridge"].error == pytest.approx(metrics.mean_squared_error(Y, RIDGE))
    found = compare({name: saved(own) for name, own in runs.items()} | {"ridge": RIDGE})
    assert list(found) == list(wanted)
    assert all(found[name] == pytest.approx(wanted[name], rel=1e-5) for name in wanted)
    backwards = compare({"usual": saved(usual(), [X.flip(0), Y.flip(0)]), "ridge": RIDGE[::-1]})
    assert backwards["ridge"].error == pytest.approx(wanted["ridge"].error)


def test_copies_of_a_row_keep_their_own_predictions():
    x, y = (torch.cat([part, part[:30]]) for part in (X, Y))
    ridge = cross_val_predict(Ridge(), x, y, cv=KFold(3))
    table = compare({"net": run(rows=(x, y))[0], "ridge": ridge})
    assert table["ridge"].error == pytest.approx(metrics.mean_squared_error(y, ridge))


@pytest.mark.parametrize("outputs", [1, 2, 3])
def test_a_classifiers_scores_are_those_of_scikit_learn(outputs):
    net, labels = classifier(outputs)
    chances = cross_val_predict(LogisticRegression(), X, labels, method="predict_proba")
    for own in (net, saved(net)):
        error = compare({"net": own, "linear": chances})["linear"].error
        assert error == pytest.approx(metrics.log_loss(labels, chances), rel=1e-5)
    hard = {"net": net, "linear": chances.argmax(1)}
    table = compare(hard, metric=MulticlassAccuracy(max(outputs, 2), average="micro"))
    said = hard | {"net": net.out_of_sample().probabilities.argmax(1)}
    assert all(
        table[name].error == pytest.approx(metrics.accuracy_score(labels, said[name]))
        for name in said
    )
    best, worse = table.values()
    assert worse.difference == pytest.approx(best.error - worse.error)
    assert worse.difference > 0
    with pytest.raises(ValueError, match="hard labels"):
        compare(hard)
    with pytest.raises(ValueError, match="neither the probabilities"):
        compare({"net": net, "linear": 2 * chances})
    if outputs < 3:
        with pytest.raises(ValueError, match="hard labels"):
            compare({"net": net, "linear": hard["linear"]}, metric=BinaryAUROC())


def test_a_metrics_differences_are_those_of_fresh_rows_whatever_the_losses():
    x, y = regression(4000, 10, seed=1)
    runs = {"squared": run(epochs=2), "absolute": run(loss=F.l1_loss, epochs=20)}
    truth = {name: metrics.r2_score(y, model(x).detach()) for name, (_, model) in runs.items()}
    truth["ridge"] = Ridge().fit(X, Y).score(x, y)
    table = compare({name: own for name, (own, _) in runs.items()} | {"ridge": RIDGE}, R2Score())
    assert table["ridge"].error == pytest.approx(metrics.r2_score(Y, RIDGE), rel=1e-5)
    best, *others = table
    assert all(table[name].low < truth[best] - truth[name] < table[name].high for name in others)
    assert others[-1] == "squared"
    assert table["squared"].low > 0


def test_the_bootstrap_pairs_whole_groups():
    x, y = (part[:20].repeat(6, 1) for part in (X, Y))
    net = run(rows=(x + 1e-3 * torch.randn_like(x), y), groups=torch.arange(120) % 20)[0]
    own = net.out_of_sample()
    other = own.prediction + 0.1
    spread = (own.loss - (other - y)[:, 0] ** 2).view(6, 20).mean(0).std(correction=0) / 20**0.5
    _, worse = compare({"net": saved(net), "other": other}, MeanSquaredError()).values()
    assert worse.high - worse.difference == pytest.approx(float(2 * 2.093 * spread), rel=0.1)


def test_a_saved_loss_that_is_not_plain_needs_its_estimator_or_a_metric():
    huber = run(loss=F.huber_loss)[0]
    kept = saved(huber)
    assert len(compare({"kept": kept, "live": huber, "ridge": RIDGE})) == 3
    with pytest.warns(EstimateWarning, match="cannot be checked"):
        compare({"kept": kept, "again": kept})
    with pytest.raises(ValueError, match="Pass a metric="):
        compare({"kept": kept, "ridge": RIDGE})
    with pytest.raises(ValueError, match="other losses"):
        compare({"kept": kept, "usual": saved(usual())})


def test_what_cannot_be_compared_is_refused():
    for other, words in [
        (RIDGE[1:], "the data set has 120 rows"),
        (X, "10 values for each row"),
        (saved(usual(), [X[:50], Y[:50]]), "other rows"),
    ]:
        with pytest.raises(ValueError, match=words):
            compare({"usual": usual(), "other": other})
    with pytest.raises(ValueError, match="an array has no targets"):
        compare({"ridge": RIDGE})
    doubled = run(loss=lambda p, y: F.mse_loss(p, 2 * y))[0]
    with pytest.raises(ValueError, match="other targets"):
        compare({"usual": usual(), "doubled": doubled}, MeanAbsoluteError())


def test_a_tracker_meets_an_array_through_its_result():
    net = mlp(10, 8, 1)
    optimizer = torch.optim.Adam(net.parameters())
    tracker = Tracker(net, optimizer, lambda model, batch: F.mse_loss(model(batch[0]), batch[1]))
    for batch in loader(X, Y, shuffle=True):
        with tracker.batch(batch):
            optimizer.zero_grad()
            F.mse_loss(net(batch[0]), batch[1]).backward()
            optimizer.step()
    tracker.end_epoch()
    with pytest.raises(ValueError, match="no common order"):
        compare({"net": tracker, "ridge": RIDGE})
    table = compare({"net": saved(tracker, [X, Y]), "ridge": RIDGE})
    assert table["ridge"].error == pytest.approx(metrics.mean_squared_error(Y, RIDGE))
