import math
import weakref
from collections import Counter, namedtuple
from fractions import Fraction

import lightning as L
import pytest
import torch
from torch import nn

from torch_gen_est.base.errors import EstimateWarning
from torch_gen_est.ensemble.link import Link, find_link
from torch_gen_est.ensemble.module import Calibration, Ensemble

Pair = namedtuple("Pair", "first second")


class Head(nn.Module):
    def __init__(self, outputs=1, finish=None):
        super().__init__()
        self.linear, self.dropout, self.finish = nn.Linear(3, outputs), nn.Dropout(), finish

    def forward(self, x):
        z = self.dropout(self.linear(x))
        return self.finish(z) if self.finish else z


def build(rows=40, outputs=1, scale="value", finish=None, groups=None, folds=4):
    """An ensemble in float64 with folds of uneven size, and its calibration."""
    model, *copies = (Head(outputs, finish).double().eval() for _ in range(folds + 1))
    x = torch.randn(rows, 3).double()
    fold = torch.randint(folds, (rows,)) if groups is None else groups % folds
    prediction = torch.stack([copies[k].linear(row) for k, row in zip(fold, x, strict=True)])
    target = torch.randn(rows, outputs).double()
    if scale != "value":
        target = torch.randint(max(outputs, 2), (rows,))
    link = find_link(model(x), model.linear(x), scale)
    calibration = Calibration(fold, prediction.detach(), target, scale, link, groups)
    return Ensemble(model, copies, calibration), calibration


def only(rows, kept):
    groups = None if rows.groups is None else rows.groups[kept]
    fold, prediction, target = (column[kept] for column in rows[:3])
    return rows._replace(fold=fold, prediction=prediction, target=target, groups=groups)


def assert_equal(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


def weights_and_rank(rows, coverage):
    groups = list(range(len(rows.fold))) if rows.groups is None else rows.groups.tolist()
    sizes = Counter(groups)
    return [Fraction(1, sizes[g]) for g in groups], Fraction(str(coverage)) * (len(sizes) + 1)


def quantile(values, weights, rank):
    for value, weight in sorted(zip(values.tolist(), weights, strict=True)):
        if (rank := rank - weight) <= 0:
            return value
    return math.inf


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(("count", "coverage"), [(9, 0.9), (39, 0.9), (60, 0.55), (200, 0.8)])
@torch.no_grad()
def test_intervals_and_sets_follow_their_definitions(count, coverage, grouped):
    groups = torch.cat([torch.arange(9), torch.randint(30, (count - 9,))]) if grouped else None
    x = 2 * torch.randn(8, 3).double()
    ensemble, rows = build(count, 2, groups=groups)
    weights, rank = weights_and_rank(rows, coverage)
    centres = torch.stack([ensemble.members[1 + k](x) for k in rows.fold], dim=-1)
    residuals = (rows.prediction - rows.target).abs().T
    low, high = ensemble.predict_interval(x, coverage)
    for sign, bounds in ((-1, low), (1, high)):
        ends = (sign * centres + residuals).flatten(0, 1)
        assert bounds.flatten().tolist() == [sign * quantile(e, weights, rank) for e in ends]

    ensemble, rows = build(count, 5, "logits", groups=groups)
    weights, rank = weights_and_rank(rows, coverage)
    held_out = 1 - rows.prediction.softmax(1)[range(count), rows.target]
    new = torch.stack([1 - ensemble.members[1 + k](x).softmax(1) for k in rows.fold], dim=-1)
    below = (held_out < new).flatten(0, 1).tolist()
    expected = [sum(w for w, b in zip(weights, row, strict=True) if b) < rank for row in below]
    assert ensemble.predict_set(x, coverage).flatten().tolist() == expected


def test_tied_scores_and_an_empty_fold():
    ensemble, rows = build()
    tied = rows._replace(fold=rows.fold.clamp(min=1), target=rows.prediction + 1)
    model = ensemble.members[0]
    x = torch.randn(5, 3).double()
    low, high = Ensemble(model, [Head().double(), model, model, model], tied).predict_interval(x)
    torch.testing.assert_close((low, high), (model(x) - 1, model(x) + 1))


def test_bounds_have_the_outputs_shape_and_units():
    x = torch.randn(6, 3).double()
    torch.manual_seed(1)
    low, high = build()[0].predict_interval(x)
    torch.manual_seed(1)
    scaled, _ = build(finish=lambda z: {"unused": z > 0, "price": (7 - 30 * z).squeeze()})
    torch.testing.assert_close(
        scaled.predict_interval(x), (7 - 30 * high[:, 0], 7 - 30 * low[:, 0])
    )
    assert scaled.predict_interval(x[:1])[0].shape == ()


@pytest.mark.parametrize(
    ("outputs", "scale", "finish"),
    [(1, "logit", torch.sigmoid), (3, "logits", nn.Softmax(1)), (3, "logits", nn.LogSoftmax(1))],
)
def test_sets_do_not_depend_on_the_form_of_the_output(outputs, scale, finish):
    x, sets = 3 * torch.randn(50, 3).double(), []
    for form in (None, finish):
        torch.manual_seed(1)
        sets.append(build(40, outputs, scale, form)[0].predict_set(x, 0.7))
    assert sets[0].shape == (50, max(outputs, 2))
    assert 0 < sets[0].float().mean() < 1
    assert torch.equal(*sets)


def test_a_set_that_would_be_empty_holds_the_likeliest_class():
    ensemble, rows = build(40, 5, "logits")
    model, *copies = ensemble.members
    never_wrong = rows._replace(prediction=50 * torch.eye(5).double()[rows.target])
    x = torch.randn(30, 3).double()
    likeliest = sum(copy(x).softmax(1) for copy in copies).argmax(1)
    sets = Ensemble(model, copies, never_wrong).predict_set(x)
    assert sets.equal(torch.eye(5).bool()[likeliest])


@torch.no_grad()
def test_the_mean_holds_one_members_output_at_a_time():
    ensemble, outputs = build()[0], []

    def note(member, args, output):
        assert all(earlier() is None for earlier in outputs)
        outputs.append(weakref.ref(output))

    for member in ensemble.members:
        member.register_forward_hook(note)
    ensemble(torch.randn(5, 3).double())
    assert len(outputs) == 5


def test_one_hot_targets_are_labels():
    ensemble, rows = build(40, 3, "logits")
    model, *copies = ensemble.members
    one_hot = Ensemble(model, copies, rows._replace(target=torch.eye(3)[rows.target]))
    x = torch.randn(50, 3).double()
    assert torch.equal(one_hot.predict_set(x, 0.6), ensemble.predict_set(x, 0.6))


def test_many_rows_go_in_chunks_in_evaluation_mode():
    ensemble, _ = build()
    x, seen = torch.randn(20_001, 3).double(), []
    expected = ensemble.predict_interval(x[-5:])
    ensemble.train().members[2].eval()
    modes = [module.training for module in ensemble.modules()]
    ensemble.members[1].register_forward_hook(lambda _, args, out: seen.append(len(out)))
    low, high = ensemble.predict_interval(x)
    torch.testing.assert_close((low[-5:], high[-5:]), expected)
    assert sum(seen) == len(x) > 2 * max(seen)
    assert not low.requires_grad
    assert modes == [module.training for module in ensemble.modules()]


def test_a_model_of_two_arguments_that_changes_them():
    class Two(Head):
        def forward(self, x, more):
            return self.linear(x.add_(more["shift"]))

    ensemble, rows = build()
    model, *copies = Ensemble.from_state_dict(Two().double(), ensemble.state_dict()).members
    two, x = Ensemble(model, copies, rows), torch.randn(6, 3).double()
    torch.testing.assert_close(two(x, more={"shift": 1}), ensemble(x + 1))
    found = two.predict_interval((x, {"shift": x}))
    torch.testing.assert_close(found, ensemble.predict_interval(2 * x))


def test_the_mean_keeps_structure_and_meaning():
    def finish(z):
        return {"pair": Pair(z, z.log_softmax(1)), "list": [z.argmax(1), z[:, 0] > 0, None]}

    members, x = [Head(3, finish) for _ in range(5)], torch.randn(30, 3)
    output = Ensemble(members[0], members[1:], "no reason")(x)
    logits = torch.stack([member.linear(x) for member in members])
    torch.testing.assert_close(output["pair"].first, logits.mean(0))
    torch.testing.assert_close(output["pair"].second, logits.mean(0).log_softmax(1))
    labels, signs, nothing = output["list"]
    for label, votes in zip(labels.tolist(), logits.argmax(2).T.tolist(), strict=True):
        assert label == Counter(votes).most_common(1)[0][0]
    assert torch.equal(signs, (logits[..., 0] > 0).sum(0) >= 3)
    assert nothing is None
    with pytest.raises(TypeError, match="returned a str"):
        Ensemble(Head(1, str), [Head(1, str)], "")(x)


def test_saving_and_loading():
    ensemble, _ = build(groups=torch.arange(40) // 2)
    x = torch.randn(6, 3).double()
    torch.save(ensemble, "whole.pt")
    torch.save(ensemble.state_dict(), "state.pt")
    state, other = torch.load("state.pt", weights_only=True), build(rows=25)[0]
    other.load_state_dict(state)
    rebuilt = Ensemble.from_state_dict(Head().double(), state)
    for loaded in (torch.load("whole.pt", weights_only=False), other, rebuilt):
        assert torch.equal(loaded(x), ensemble(x))
        assert torch.equal(loaded.predict_interval(x)[1], ensemble.predict_interval(x)[1])
    with pytest.raises(ValueError, match="not an ensemble's"):
        Ensemble.from_state_dict(Head(), Head().state_dict())
    with pytest.raises(ValueError, match="2 copies"):
        build(folds=2)[0].load_state_dict(state)


def test_moving_leaves_the_calibration_whole_and_tells_lightning():
    ensemble, _ = build(groups=torch.arange(40) + 100_000)
    x = torch.randn(6, 3).double()
    expected = ensemble.predict_interval(x)[0].half()
    found = ensemble.half().predict_interval(x.half())[0]
    torch.testing.assert_close(found, expected, atol=0.01, rtol=0.01)
    moved = Ensemble(L.LightningModule(), [L.LightningModule()], "").double().to("meta")
    assert {(m.device.type, m.dtype) for m in moved.members} == {("meta", torch.float64)}


def test_too_few_rows_or_groups():
    x = torch.randn(2, 3).double()
    with pytest.warns(EstimateWarning, match="at least 19 training rows, and there are 18"):
        low, high = build(18)[0].predict_interval(x, 0.95)
    assert (low == -math.inf).all()
    assert (high == math.inf).all()
    with pytest.warns(EstimateWarning, match="at least 9 training groups, and there are 8"):
        assert build(40, 3, "logits", groups=torch.arange(40) // 5)[0].predict_set(x).all()


def test_missing_values_and_no_rows():
    regression, classifier = build()[0], build(40, 3, "logits")[0]
    x = torch.randn(3, 3).double()
    x[1, 0] = math.nan
    assert regression.predict_interval(x)[0].isnan().flatten().tolist() == [False, True, False]
    assert classifier.predict_set(x, 0.1)[1].all()
    assert regression.predict_interval(x[:0])[0].shape == (0, 1)
    assert classifier.predict_set(x[:0]).shape == (0, 3)


def test_what_cannot_be_answered_is_explained():
    (regression, rows), x = build(), torch.randn(2, 3).double()
    model, *copies = regression.members
    with pytest.raises(TypeError, match="use predict_interval"):
        regression.predict_set(x)
    with pytest.raises(TypeError, match="use predict_set"):
        build(40, 3, "logits")[0].predict_interval(x)
    for coverage in (0, 1, 90, math.nan, "0.9", None):
        with pytest.raises(ValueError, match="between 0 and 1"):
            regression.predict_interval(x, coverage)
    with pytest.raises(ValueError, match="shaped as in training"):
        regression.predict_interval(x.expand(4, 2, 3))
    with pytest.raises(RuntimeError, match="the reason"):
        Ensemble(model, copies, "the reason").predict_interval(x)
    with pytest.raises(RuntimeError, match="40 training rows is not finite"):
        Ensemble(model, copies, rows._replace(target=rows.target / 0)).predict_interval(x)
    with pytest.raises(RuntimeError, match="built by hand"):
        regression.calibrate(x, x)


@pytest.mark.parametrize("grouped", [False, True])
@torch.no_grad()
def test_each_column_is_calibrated_on_its_own_known_targets(grouped):
    ensemble, rows = build(60, 2, groups=torch.randint(30, (60,)) if grouped else None)
    model, *copies = ensemble.members
    known, x = torch.rand(60, 2) < torch.tensor([0.5, 0.9]), torch.randn(8, 3).double()
    x[0, 0] = math.nan
    by_mask = rows._replace(target=rows.target.where(known, -999), known=known)
    by_nan = rows._replace(target=rows.target.where(known, math.nan))
    for masked, coverage in ((by_mask, 0.8), (by_nan, 0.3)):
        found = Ensemble(model, copies, masked)
        bounds = torch.stack(found.predict_interval(x, coverage))
        assert_equal(torch.stack(found.interval_module(coverage)(x)), bounds)
        for column in range(2):
            alone = Ensemble(model, copies, only(rows, known[:, column]))
            expected = torch.stack(alone.predict_interval(x, coverage))
            assert_equal(bounds[..., column], expected[..., column])
    with pytest.warns(EstimateWarning, match="in column 0, and there are"):
        high = Ensemble(model, copies, by_mask).interval_module(0.955 if grouped else 0.975)(x)[1]
    assert (high[1:, 0] == math.inf).all()


@pytest.mark.parametrize("grouped", [False, True])
def test_sets_by_class_are_the_sets_of_each_classs_own_rows(grouped):
    ensemble, rows = build(90, 3, "logits", groups=torch.arange(90) // 2 if grouped else None)
    model, *copies = ensemble.members
    x = 2 * torch.randn(40, 3).double()
    sets = ensemble.predict_set(x, 0.7, by_class=True)
    assert not sets.equal(ensemble.predict_set(x, 0.7))
    for label in range(3):
        alone = Ensemble(model, copies, only(rows, rows.target == label))
        assert sets[:, label].equal(alone.predict_set(x, 0.7)[:, label])
    with pytest.warns(EstimateWarning, match="of class 2, and there are 0"):
        sets = Ensemble(model, copies, only(rows, rows.target < 2)).predict_set(x, 0.7, True)
    assert sets[:, 2].all()


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize(("scale", "shape"), [("logit", (3,)), ("logits", (2, 3))])
def test_each_of_several_labels_gets_the_set_that_it_would_get_alone(scale, shape, by_class):
    def sets(finish, prediction, target):
        torch.manual_seed(1)
        model, *copies = (Head(math.prod(shape), finish) for _ in range(4))
        rows = Calibration(torch.arange(80) % 3, prediction, target, scale, Link(0, scale))
        known = rows._replace(known=target >= 0) if scale == "logit" else rows
        return Ensemble(model, copies, known).predict_set(x, 0.6, by_class)

    x, prediction = 3 * torch.randn(20, 3), torch.randn(80, *shape)
    target = torch.randint(-1, 2, (80, 3))
    together = sets(lambda z: z.reshape(-1, *shape), prediction, target)
    assert together.shape == (20, 3, 2)
    for j in range(3):
        alone = sets(lambda z, j=j: z.reshape(-1, *shape)[..., j], prediction[..., j], target[:, j])
        assert together[:, j].equal(alone)


def test_an_optional_input_is_unpacked_and_a_pair_that_is_one_input_is_not():
    class Optional(Head):
        def forward(self, x, shift=None):
            return self.linear(x if shift is None else x + shift)

    class Paired(Head):
        def forward(self, pair):
            return self.linear(pair[0] + pair[1])

    ensemble, x = build()[0], torch.randn(6, 3).double()
    for kind, given in ((Optional, (x, x)), (Optional, {"x": x, "shift": x}), (Paired, (x, x))):
        rebuilt = Ensemble.from_state_dict(kind().double(), ensemble.state_dict())
        assert_equal(rebuilt.predict_interval(given), ensemble.predict_interval(2 * x))
