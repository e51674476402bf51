"""The ensembles of models that are not plain regressions, from the fit to their intervals."""

import math

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close
from torch.utils.data import SubsetRandomSampler

from tests.support import ADAM, Model, fit, loader, mlp, regression, trainer
from torch_gen_est import Ensemble, EstimateWarning, GeneralizationEstimator, Tracker

X, Y = regression(48, 4)
FRESH = regression(6, 4, seed=1)[0]


def redrawn(copy):
    copy.net[0].reset_parameters()


def model(kind=Model, outputs=1, **arguments):
    return kind(mlp(4, 3, outputs), optimizer=ADAM, **arguments)


def fitted(module, data=None, **arguments):
    data = data or loader(X, Y, batch_size=24)
    return fit(module, data, epochs=1, folds=2, ensemble=redrawn, **arguments)


@torch.no_grad()
def by_definition(ensemble, fold, x, y, ends=lambda output: (output, output)):
    """CV+ at a coverage of 0.8 for one column, from rows whose folds are given."""
    copies = ensemble.members[1:]
    lows, highs = [], []
    for k, row, target in zip(fold, x, y, strict=True):
        low, high = ends(copies[k](row[None]))
        score = torch.maximum(low - target, target - high)
        low, high = ends(copies[k](FRESH))
        lows.append(low - score)
        highs.append(high + score)
    rank = math.ceil(0.8 * (len(x) + 1) - 1e-9)
    lows, highs = torch.stack(lows), torch.stack(highs)
    return -(-lows).kthvalue(rank, 0).values, highs.kthvalue(rank, 0).values


class Prices(Model):
    def forward(self, x):
        return self.net(x).exp()

    def training_step(self, batch, batch_idx):
        return F.mse_loss(self.net(batch[0]), batch[1].log())


def test_calibrate_knows_the_fold_of_each_index_also_after_loading():
    x, y = torch.cat([X, X[:2]]), torch.cat([Y, Y[:2]]).exp()
    sampler = SubsetRandomSampler(range(5, 50))
    estimator = GeneralizationEstimator(folds=2, ensemble=redrawn)
    run = trainer(estimator, epochs=1)
    with pytest.warns(EstimateWarning, match=r"calibrate\(x, y\)"):
        run.fit(model(Prices), loader(x, y, batch_size=20, sampler=sampler, drop_last=True))
    run.save_checkpoint("fit.ckpt")
    ensemble, fold = estimator.ensemble(), estimator.out_of_sample().fold
    y[7] = math.nan
    used = (fold >= 0) & ~y[:, 0].isnan()
    expected = by_definition(ensemble, fold[used], x[used], y[used])
    loaded = Ensemble.from_state_dict(model(Prices), ensemble.state_dict())
    for each in (ensemble, loaded, Ensemble.from_checkpoint(model(Prices), torch.load("fit.ckpt"))):
        assert_close(each.calibrate(x, y.numpy()).predict_interval(FRESH, 0.8), expected)
    with pytest.raises(ValueError, match="all 50 rows of the training data set"):
        ensemble.calibrate(x.flip(0), y)
    with pytest.raises(ValueError, match="x has 48 rows, but y has 50"):
        ensemble.calibrate(X, y)


def test_a_trackers_quantiles_are_calibrated_on_rows_in_any_order():
    levels = torch.tensor([0.1, 0.5, 0.9])

    def step(net, batch):
        miss = batch[1] - net(batch[0])
        return torch.maximum(levels * miss, (levels - 1) * miss).mean()

    net = mlp(4, 3, 3)
    net[2].bias.data, net[2].weight.data = levels - 0.5, net[2].weight.data / 10
    optimizer = ADAM(net.parameters())
    tracker = Tracker(net, optimizer, step, folds=2, ensemble=lambda copy: None)
    with tracker.batch((X, Y)):
        step(net, (X, Y)).backward()
        optimizer.step()
    with pytest.warns(EstimateWarning, match="calibrate"):
        tracker.end_epoch()
    ensemble = tracker.ensemble().calibrate(X.flip(0), Y.flip(0))
    fold = tracker.out_of_sample((X, Y)).fold
    expected = by_definition(ensemble, fold, X, Y, lambda output: (output[:, 0], output[:, 2]))
    assert_close(ensemble.predict_interval(FRESH, 0.8), expected)
    assert_close(ensemble.interval_module(0.8)(FRESH), expected)


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_black_box_classifier_with_groups_gets_the_sets_of_a_recognised_one(outputs):
    labels = (Y > 0).float() if outputs == 1 else X[:, :3].argmax(1)
    loss = F.binary_cross_entropy_with_logits if outputs == 1 else F.cross_entropy
    data, groups = loader(X, labels, batch_size=24), (torch.arange(48) // 3).tolist()
    ensemble = fitted(model(outputs=outputs, loss=loss), data, groups=groups).ensemble()
    expected = ensemble.predict_set(X, 0.6, by_class=True)
    ensemble._lineage = ensemble._lineage._replace(link=None)  # A black box has no link.
    assert ensemble.calibrate(X, labels).predict_set(X, 0.6, by_class=True).equal(expected)


@pytest.mark.filterwarnings("ignore:.*loss=")
@pytest.mark.parametrize("placeholder", [-999.0, 0.0])
@pytest.mark.parametrize("shown_by", ["loss=", "dict"])
def test_masked_targets_are_no_residuals(shown_by, placeholder):
    def squared(p, y):
        return (p - y) ** 2 * (y != placeholder)

    class Masks(Model):
        def training_step(self, batch, batch_idx):
            p, y = self(batch[0]), batch[1]
            loss = squared(p, y).mean()
            return {"loss": loss, "prediction": p, "target": y} if shown_by == "dict" else loss

    y, known = Y.repeat(1, 2), torch.rand(48, 2) > 0.3
    data = loader(X, y.where(known, placeholder), batch_size=20)
    estimator = fitted(model(Masks, 2), data, loss=squared if shown_by == "loss=" else None)
    ensemble, fold, kept = estimator.ensemble(), estimator.out_of_sample().fold, known[:, 1]
    expected = by_definition(ensemble, fold[kept], X[kept], y[kept])
    found = ensemble.predict_interval(FRESH, 0.8)
    assert_close([bound[:, 1] for bound in found], [bound[:, 1] for bound in expected])


def test_rows_that_a_loss_fits_well_are_not_taken_for_masked():
    def insensitive(p, y):
        return ((p - y).abs() - 0.05).relu()

    module = Model(mlp(4, 1), lambda p, y: insensitive(p, y).mean(), ADAM)
    with torch.no_grad():
        y = module(X) + torch.randn(48, 1) * (torch.arange(48)[:, None] % 2)
    estimator = fit(module, loader(X, y), epochs=1, ensemble=lambda copy: None, loss=insensitive)
    expected = by_definition(estimator.ensemble(), estimator.out_of_sample().fold, X, y)
    assert_close(estimator.ensemble().predict_interval(FRESH, 0.8), expected)


@pytest.mark.parametrize("scaled", ["in the step", "in forward"])
def test_a_scaled_target_gets_intervals_in_the_units_of_forward(scaled):
    class Scaled(Model):
        def forward(self, x):
            return 100 + 20 * self.net(x)

        def training_step(self, batch, batch_idx):
            z = (self(batch[0]) - 100) / 20 if scaled == "in the step" else self.net(batch[0])
            return F.mse_loss(z, (batch[1] - 100) / 20)

    y = 100 + 20 * Y
    estimator = fitted(model(Scaled), loader(X, y, batch_size=24))
    expected = by_definition(estimator.ensemble(), estimator.out_of_sample().fold, X, y)
    assert_close(estimator.ensemble().predict_interval(FRESH, 0.8), expected, rtol=1e-4, atol=0)


def test_a_module_without_forward_is_called_like_its_network():
    class Bare(Model):
        forward = L.LightningModule.forward

        def training_step(self, batch, batch_idx):
            return F.mse_loss(self.net(batch[0]), batch[1])

    plain, bare = (fitted(model(kind)).ensemble() for kind in (Model, Bare))
    bare = Ensemble.from_state_dict(model(Bare), bare.state_dict())
    assert_close(bare(FRESH), plain(FRESH))
    assert_close(bare.interval_module()(FRESH), plain.predict_interval(FRESH))


class Closed(Model):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.head = lambda z: self.net[2](z)

    def forward(self, x):
        return self.head(self.net[:2](x))


class ReadsTrainer(Model):
    def forward(self, x):
        return self.net(x * self.trainer.world_size)


class ReadsEpoch(Model):
    def forward(self, x):
        return self.net(x) * (1 + self.current_epoch)


@pytest.mark.parametrize("kind", [Closed, ReadsTrainer, ReadsEpoch])
def test_a_model_whose_copy_would_give_other_outputs_has_no_ensemble(kind):
    estimator = GeneralizationEstimator(folds=2, ensemble=redrawn)
    run = trainer(estimator, epochs=1)
    with pytest.warns(EstimateWarning, match=r"no ensemble.*Remedy"):
        run.fit(model(kind), loader(X, Y))
    run.save_checkpoint("fit.ckpt")
    for load in (
        estimator.ensemble,
        lambda: Ensemble.from_checkpoint(model(kind), torch.load("fit.ckpt")),
    ):
        with pytest.raises(RuntimeError, match=r"no ensemble.*Remedy"):
            load()


def test_a_compiled_module_that_keeps_its_loss_gives_the_plain_ensemble():
    class Keeps(Model):
        def training_step(self, batch, batch_idx):
            self.last = super().training_step(batch, batch_idx)
            return self.last

    compiled = fitted(torch.compile(model(Keeps), backend="eager")).ensemble()
    plain = fitted(model()).ensemble()
    assert_close(compiled(FRESH), plain(FRESH))
    assert_close(compiled.predict_interval(FRESH), plain.predict_interval(FRESH))


class Gaussian(Model):
    def forward(self, x):
        return {"mean": (mean := self.net(x)), "law": torch.distributions.Normal(mean, 1.0)}

    def training_step(self, batch, batch_idx):
        return F.mse_loss(self(batch[0])["mean"], batch[1])


class Encoder(Prices):
    def forward(self, x):
        return self.net[0](x)


class Broken(Prices):
    def forward(self, x):
        raise KeyError("scaler")


@pytest.mark.parametrize(
    ("kind", "message"),
    [(Gaussian, "returned a Normal"), (Encoder, "inner code"), (Broken, "scaler")],
)
def test_what_spoils_the_ensemble_is_said_before_the_first_epoch_ends(kind, message):
    run = trainer(GeneralizationEstimator(folds=2, ensemble=redrawn))
    with pytest.raises(EstimateWarning, match=message):  # In the tests a warning is an error.
        run.fit(model(kind), loader(X, Y.exp()))
    assert run.current_epoch == 0


@pytest.mark.parametrize("labels", [3, 4])
def test_a_tagger_may_have_its_classes_last(labels):
    class ClassesSecond(Model):
        def forward(self, x):
            return self.net(x).reshape(len(x), -1, 3).transpose(1, 2)

    class ClassesLast(Model):
        def forward(self, x):
            return self.net(x).reshape(len(x), -1, 3)

    def transposed(prediction, target):
        return F.cross_entropy(prediction.transpose(1, 2), target)

    def trained(kind, loss):
        module = model(kind, 3 * labels, loss=loss)
        return fit(module, loader(X, tags), epochs=30, folds=2, ensemble=redrawn).ensemble()

    tags = torch.bucketize(X[:, :labels].contiguous(), torch.tensor([-0.5, 0.5]))
    expected = trained(ClassesSecond, F.cross_entropy).predict_set(FRESH, 0.6)
    assert not expected.all()
    ensemble = trained(ClassesLast, transposed)
    assert ensemble.predict_set(FRESH, 0.6).equal(expected)
    loaded = Ensemble.from_state_dict(model(ClassesLast, 3 * labels), ensemble.state_dict())
    assert loaded.calibrate(X, tags).predict_set((FRESH,), 0.6).equal(expected)


def test_quantiles_of_small_counts_are_not_taken_for_classes():
    def pinball(prediction, target):
        levels, miss = torch.tensor([0.1, 0.5, 0.9]), target[:, None] - prediction
        return torch.maximum(levels * miss, (levels - 1) * miss).mean()

    counts = torch.bucketize(Y[:, 0].contiguous(), torch.tensor([0.0, 1.0])).float()
    module = Model(mlp(4, 3, 3), pinball, lambda weights: ADAM(weights, lr=0.1))
    with pytest.warns(EstimateWarning, match="calibrate"):
        estimator = fit(module, loader(X, counts), epochs=30, folds=2, ensemble=redrawn)
    low, high = estimator.ensemble().calibrate(X, counts).predict_interval(X, 0.8)
    assert ((low <= counts) & (counts <= high)).float().mean() >= 0.8
