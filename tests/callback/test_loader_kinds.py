"""Whatever a loader does between its sampler and the step, the copies get the user's batches."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning import Callback
from torch.utils.data import DataLoader, Dataset, TensorDataset, default_collate

from tests.halves import X, Y, small
from tests.support import Model, curve, distance, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*fork", "ignore:This DataLoader will create", "ignore:.*yielded None"
)
PLAIN = TensorDataset(X, Y)


class Noisy(Dataset):
    """Its noise is enough to make each reading new, and too little to move an estimate."""

    def __init__(self, shift=0.0, missing=(), noise=1e-5):
        self.shift, self.missing, self.noise = shift, missing, noise

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        if index in self.missing:
            return None
        return X[index] + self.noise * torch.randn(6), Y[index] + self.shift


def followed(make_loader, kind=Model, callbacks=(), validates=False, **options):
    """The estimator of a fit, having checked that the weights are those of a fit without it."""
    estimator, weights = GeneralizationEstimator("folds", folds=2, groups=[0, 1] * 12), []
    for ours in ([], [estimator]):
        torch.manual_seed(0)
        model, data = small(kind), make_loader()
        fitting = trainer(*callbacks, *ours, epochs=2, **options)
        fitting.fit(model, data, data if validates else None)
        weights.append(model.state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    return estimator


def assert_trained_on(estimator, batches):
    """Each row's prediction is that of plain SGD on the other half of each of these batches."""
    found = estimator.out_of_sample().prediction
    for half in (0, 1):
        net = small().net
        optimizer = torch.optim.SGD(net.parameters(), lr=0.1)
        for batch in 2 * batches:
            kept = [row for row in batch if row % 2 != half]
            optimizer.zero_grad()
            F.mse_loss(net(X[kept]), Y[kept]).backward()
            optimizer.step()
        held = [row for batch in batches for row in batch if row % 2 == half]
        torch.testing.assert_close(found[held], net(X[held]).detach(), rtol=0, atol=1e-3)


BATCHES = [list(range(start, start + 6)) for start in range(0, 24, 6)]


def test_persistent_workers_that_have_started_are_followed_and_left_as_they_were():
    loaders = []

    def started():
        loaders.append(DataLoader(Noisy(), 6, num_workers=1, persistent_workers=True))
        next(iter(loaders[-1]))
        return loaders[-1]

    assert_trained_on(followed(started), BATCHES)
    assert type(loaders[-1].batch_sampler) is torch.utils.data.BatchSampler


def readable(items):
    items = [item for item in items if item is not None]
    return default_collate(items) if items else None


@pytest.mark.parametrize(
    ("missing", "workers", "noise"),
    [([*range(6), *range(12, 18)], 1, 1e-5), ((2, 3, 14, 15), 0, 1e-5), (range(8, 18), 0, 0)],
)
def test_items_that_cannot_be_read_are_left_out(missing, workers, noise):
    items = Noisy(missing=missing, noise=noise)
    data = partial(DataLoader, items, 6, num_workers=workers, collate_fn=readable)
    kept = [[row for row in batch if row not in missing] for batch in BATCHES]
    assert_trained_on(followed(data), [batch for batch in kept if batch])


class Centring(DataLoader):
    def __iter__(self):
        return ([x, y - 5] for x, y in super().__iter__())


class Jittering(DataLoader):
    def __iter__(self):
        vars(self).setdefault("noise", torch.Generator().manual_seed(0))
        for x, y in super().__iter__():
            yield x + 1e-5 * torch.randn(6, generator=self.noise), y - 5


class Skipping(DataLoader):
    def __iter__(self):
        return (batch for number, batch in enumerate(super().__iter__()) if number != 1)


class Reversing(DataLoader):
    def __iter__(self):
        return reversed(list(super().__iter__()))


class Prefetching(DataLoader):
    def __iter__(self):
        batches = super().__iter__()
        ready = next(batches)
        for batch in batches:
            yield ready
            ready = batch
        yield ready


@pytest.mark.parametrize(
    ("data", "order"),
    [
        pytest.param(partial(Centring, Noisy(5), 6), [0, 1, 2, 3], id="edits"),
        pytest.param(partial(Jittering, TensorDataset(X, Y + 5), 6), [0, 1, 2, 3], id="augments"),
        pytest.param(partial(Skipping, Noisy(), 6, num_workers=1), [0, 2, 3], id="skips"),
        pytest.param(partial(Reversing, Noisy(), 6), [3, 2, 1, 0], id="reorders"),
        pytest.param(partial(Prefetching, PLAIN, 6), [0, 1, 2, 3], id="prefetches"),
    ],
)
def test_a_loader_with_its_own_iter(data, order):
    assert_trained_on(followed(data), [BATCHES[number] for number in order])


def test_a_loader_that_centres_each_batch_does_so_for_the_copies_and_keeps_its_state():
    class Mixing(DataLoader):
        def __iter__(self):
            self.passes.append(None)
            for x, y in super().__iter__():
                yield x - x.mean(0), y

    data = Mixing(PLAIN, 24)
    data.passes = []
    found = followed(lambda: data).out_of_sample().loss.mean()
    assert len(data.passes) == 4

    def centred(items):
        x, y = default_collate(items)
        return x - x.mean(0), y

    estimator = GeneralizationEstimator("folds", folds=2, groups=[0, 1] * 12)
    trainer(estimator, epochs=2).fit(small(), DataLoader(PLAIN, 24, collate_fn=centred))
    assert found == pytest.approx(estimator.out_of_sample().loss.mean())


def test_comparing_batches_leaves_a_generator_of_the_hooks_alone():
    generator = torch.Generator()

    class Hooked(Model):
        def on_train_start(self):
            generator.manual_seed(0)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] + 1e-5 * torch.randn(6, generator=generator), batch[1]

    assert_trained_on(followed(partial(DataLoader, PLAIN, 6), Hooked), BATCHES)


def test_a_loader_that_edits_stored_rows_resumes():
    data = Centring(TensorDataset(X, Y + 5), 6)
    straight, resumed = (GeneralizationEstimator("folds", folds=2) for _ in range(2))
    trainer(straight, epochs=2).fit(small(), data)
    first = trainer(GeneralizationEstimator("folds", folds=2), epochs=1)
    first.fit(small(), data)
    first.save_checkpoint("half.ckpt")
    trainer(resumed, epochs=2).fit(small(), data, ckpt_path="half.ckpt")
    assert distance(curve(resumed), curve(straight)) < 1e-5


def test_an_edit_of_augmented_batches_that_cannot_be_repeated_is_warned_of():
    class Scaling(Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            batch[0].mul_(2)

    with pytest.warns(EstimateWarning, match="The copies train without that change"):
        followed(partial(DataLoader, Noisy(), 6), callbacks=[Scaling()])


@pytest.mark.skipif(torch.__version__ < "2.6", reason="DataLoader has no in_order.")
def test_in_order_false_matters_only_with_several_workers():
    assert_trained_on(followed(partial(DataLoader, Noisy(), 6, in_order=False)), BATCHES)
    data = DataLoader(Noisy(), 6, num_workers=2, in_order=False)
    with pytest.raises(UnsupportedSetupError, match="leave in_order=True"):
        trainer(GeneralizationEstimator("folds")).fit(small(), data)


def test_a_data_set_that_gives_only_lists_of_items():
    class Batched(Dataset):
        def __len__(self):
            return len(X)

        def __getitems__(self, indices):
            return [Noisy()[index] for index in indices]

    assert_trained_on(followed(partial(DataLoader, Batched(), 6)), BATCHES)


@pytest.mark.filterwarnings("ignore:.*shuffling enabled")
@pytest.mark.parametrize("workers", [0, 1])
def test_rows_keep_their_places_when_the_training_loader_also_validates(workers):
    class Validated(Model):
        def validation_step(self, batch, batch_idx):
            pass

        def configure_optimizers(self):
            assert self.trainer.estimated_stepping_batches  # This begins training's first pass.
            return super().configure_optimizers()

    options = {"num_workers": workers, "persistent_workers": bool(workers)}
    data = partial(DataLoader, PLAIN, 6, shuffle=True, **options)
    assert followed(data, Validated, validates=True).out_of_sample().target.equal(Y)


class Scaled(torch.Tensor):
    """A tensor with a unit, which no operation keeps."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def of(cls, values, unit):
        scaled = (values / unit).as_subclass(cls)
        scaled.unit = unit
        return scaled

    def values_in_units(self):
        return self * self.unit


class Unscaling(Model):
    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return batch

    def training_step(self, batch, batch_idx):
        return super().training_step([part.values_in_units() for part in batch], batch_idx)


@pytest.mark.parametrize("unit", [lambda part: 4.0, torch.std], ids=["fixed", "of the batch"])
def test_a_subclass_of_tensor_reaches_the_copies_with_its_attributes(unit):
    def collate(items):
        return [Scaled.of(part, unit(part)) for part in default_collate(items)]

    found = followed(partial(DataLoader, PLAIN, 6, collate_fn=collate), Unscaling)
    assert distance(curve(found), curve(followed(partial(DataLoader, PLAIN, 6)))) < 1e-4
