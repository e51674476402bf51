"""Whatever loader brings the rows, the copies get the user's batches, or the run is refused."""

import pickle
import threading
from collections import UserList
from functools import partial
from itertools import cycle

import lightning as L
import pytest
import pytorch_lightning
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    IterableDataset,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from tests.rows.kinds import (
    BATCHES,
    FOLDS,
    NET,
    PAIRS,
    ROWS,
    WIDTH,
    Noisy,
    Stepper,
    X,
    Y,
    assert_refused,
    follow,
    last,
    plain,
    ready_made,
    retrained,
    squared,
    track,
)
from tests.support import QUIET, SGD, Model, curve, distance, fit, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*fork", "ignore:This DataLoader will create", "ignore:.*yielded None"
)
TENSORS = TensorDataset(X, Y)
READY = [(X[rows], Y[rows]) for rows in BATCHES]
LABELLED = [(*pair, fold) for pair, fold in zip(PAIRS, FOLDS, strict=True)]
BY_LABEL = {"folds": 2, "groups": 2}  # Rows that have no order get their folds in this way.


class Batched(Dataset):
    def __len__(self):
        return ROWS

    def __getitems__(self, indices):
        return [Noisy()[index] for index in indices]


class Stream(IterableDataset):
    def __init__(self, make):
        self.make = make

    def __iter__(self):
        return iter(self.make())


class Prefetching(DataLoader):
    def __iter__(self):
        return iter(list(super().__iter__()))


class Centring(DataLoader):
    def __iter__(self):
        return ([x, y - 5, fold] for x, y, fold in super().__iter__())


def started_workers():
    data = DataLoader(Noisy(), 8, num_workers=1, persistent_workers=True)
    next(iter(data))
    return data


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    "data",
    [
        pytest.param(partial(UserList, READY), id="sequence of batches"),
        pytest.param(partial(DataLoader, READY, None), id="items that are batches"),
        pytest.param(partial(DataLoader, TENSORS, None, sampler=BATCHES), id="lists of indices"),
        pytest.param(
            partial(DataLoader, TENSORS, None, sampler=torch.arange(ROWS).split(8)),
            id="tensors of indices",
        ),
        pytest.param(partial(DataLoader, Noisy(), batch_sampler=BATCHES), id="batch sampler"),
        pytest.param(plain(Batched()), id="only __getitems__"),
        pytest.param(started_workers, id="persistent workers"),
        pytest.param(partial(Prefetching, TENSORS, 8), id="own __iter__"),
    ],
)
def test_loaders_whose_rows_have_an_order(data):
    estimator = follow(data)
    assert last(estimator) == pytest.approx(retrained(), rel=1e-3)
    assert estimator.out_of_sample().target.equal(Y)


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    "data",
    [
        pytest.param(plain(Stream(lambda: LABELLED)), id="stream"),
        pytest.param(
            plain(
                {str(key): row for key, row in enumerate(LABELLED)}, sampler=[*map(str, range(24))]
            ),
            id="keys that are no indices",
        ),
        pytest.param(
            partial(Centring, [(x, y + 5, fold) for x, y, fold in LABELLED], 8), id="edits"
        ),
    ],
)
def test_loaders_whose_rows_are_known_by_content(data):
    assert last(follow(data, **BY_LABEL)) == pytest.approx(retrained(), rel=1e-4)


@pytest.mark.sees_leak
def test_a_collection_of_loaders():
    make = partial(Stepper, lambda net, batch: squared(net, batch["main"]))
    estimator = follow(lambda: {"main": DataLoader(LABELLED, 8)}, make, folds=2, groups="main.2")
    assert last(estimator) == pytest.approx(retrained(), rel=1e-4)


@pytest.mark.parametrize("method", ["folds", "onsager", "paper", "auto"])
def test_a_plain_loop_gives_the_callbacks_numbers(method):
    x, y = regression()
    data = loader(x, y, batch_size=25)
    tracker = track([data] * 3, mlp(120, 4, 1), method=method, optimizer=SGD)
    rows = tracker.out_of_sample((x, y))
    estimator = fit(Model(), data, method, 3, folds=rows.fold if method == "folds" else 5)
    assert tracker.active_method == estimator.active_method
    assert tracker.estimate() == {key: last(estimator, key) for key in tracker.estimate()}
    assert rows.loss.equal(estimator.out_of_sample().loss)


def test_the_copies_follow_what_persistent_workers_prefetched_in_epochs_cut_short():
    def history(**options):
        data = DataLoader(PAIRS, 4, collate_fn=list, **options)
        model = Stepper(lambda net, items: squared(net, default_collate(items)))
        found = fit(model, data, epochs=2, options={"limit_train_batches": 3}, folds=2).history
        assert type(data.batch_sampler) is BatchSampler
        return found

    assert history(num_workers=1, persistent_workers=True) == history()


def test_persistent_workers_serve_a_second_fit():
    data = DataLoader(Noisy(), 8, True, num_workers=1, persistent_workers=True)
    for _ in range(2):
        assert fit(Stepper(), data, epochs=2, folds=2).out_of_sample().target.equal(Y)


@pytest.mark.filterwarnings("ignore:.*shuffling enabled")
def test_rows_keep_their_places_when_the_training_loader_also_validates():
    class Validated(Stepper):
        def validation_step(self, batch, batch_idx):
            pass

        def configure_optimizers(self):
            assert self.trainer.estimated_stepping_batches  # This begins training's first pass.
            return super().configure_optimizers()

    estimator, data = GeneralizationEstimator(folds=2), DataLoader(TENSORS, 8, shuffle=True)
    trainer(estimator, epochs=2).fit(Validated(), data, data)
    assert estimator.out_of_sample().target.equal(Y)


def test_items_that_the_collate_function_drops():
    def readable(items):
        return default_collate([item for item in items if item is not None])

    items = [None if row == 13 else pair for row, pair in enumerate(PAIRS)]
    estimator = follow(plain(items, collate_fn=readable))
    assert last(estimator) == pytest.approx(retrained(), rel=0.2)


def test_items_that_training_never_draws_are_not_read():
    estimator = follow(lambda: DataLoader([*PAIRS[:20], None, None], 10, drop_last=True), folds=2)
    assert estimator.out_of_sample((X[:20], Y[:20])).fold.bincount().tolist() == [10, 10]


@pytest.mark.parametrize("package", [L.pytorch, pytorch_lightning])
@pytest.mark.parametrize("method", ["folds", "onsager"])
def test_a_module_with_its_own_data_no_forward_and_layers_out_of_order(package, method):
    x, y = regression()

    class Odd(package.LightningModule):
        def __init__(self):
            super().__init__()
            net = mlp(120, 4, 1)
            self.unused, self.last, self.first = torch.nn.Linear(3, 3), net[2], net[0]
            self.lock = threading.Lock()

        def training_step(self, batch):
            return (self.last(self.first(input=batch[0]).tanh()) - batch[1]).pow(2).mean()

        def train_dataloader(self):
            return loader(2 * x, y)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] / 2, batch[1]]

        def configure_optimizers(self):
            return SGD(self.parameters())

    estimator = GeneralizationEstimator(method)
    package.Trainer(max_epochs=4, callbacks=[estimator], **QUIET).fit(Odd())
    assert distance(curve(estimator), curve(fit(Model(), loader(x, y), method))) < 1e-5
    assert pickle.loads(pickle.dumps(estimator)).history == estimator.history


# Batches that cannot be built again


class Skipping(DataLoader):
    def __iter__(self):
        return (batch for number, batch in enumerate(super().__iter__()) if number != 1)


class Scaling(L.Callback):
    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        batch[0].mul_(2)


@pytest.mark.parametrize(
    ("data", "callbacks"),
    [
        (partial(Skipping, TENSORS, 8), []),
        (partial(Prefetching, Noisy(), 8), []),
        (plain(Noisy()), [Scaling()]),
    ],
    ids=["skips", "own __iter__ on augmented rows", "hook on augmented rows"],
)
def test_edits_that_cannot_be_repeated_are_refused_and_leave_training_alone(data, callbacks):
    with pytest.warns(EstimateWarning, match="edits the batches"):
        follow(data, callbacks=callbacks, on_unsupported="warn")


def test_a_tensor_class_of_the_users_own_is_refused_without_indices():
    class Labelled(torch.Tensor):
        pass

    with pytest.raises(UnsupportedSetupError, match="plain tensors"):
        track([[(X.as_subclass(Labelled), Y.as_subclass(Labelled))]])


# Rows that come and go


def fresh_rows():
    while True:
        yield torch.randn(WIDTH), torch.randn(1)


@pytest.mark.parametrize(
    ("items", "options", "message"),
    [
        (fresh_rows, {"limit_train_batches": 3}, "do not come back"),
        (fresh_rows, {"max_steps": 6}, "endless stream"),
        (lambda: (Noisy()[row] for row in range(ROWS)), {}, "do not come back"),
    ],
    ids=["limited", "endless", "augmented"],
)
def test_a_stream_whose_rows_never_come_back_is_refused(items, options, message):
    assert_refused(message, plain(Stream(items)), options=options, folds=2)


def test_an_endless_stream_is_refused_before_it_fills_the_memory(monkeypatch):
    monkeypatch.setattr("torch_gen_est.rows.by_content._LONGEST_STREAM", 5)
    with pytest.raises(UnsupportedSetupError, match="endless stream"):
        fit(Stepper(), DataLoader(Stream(fresh_rows), 8))


@pytest.mark.filterwarnings("ignore:Training has taken in")
@pytest.mark.parametrize(("augmented", "epochs"), [(ROWS, 2), (10, 3)])
def test_a_tracker_refuses_augmented_rows(augmented, epochs):
    noise = (torch.arange(ROWS) < augmented)[:, None] / 100
    with pytest.raises(UnsupportedSetupError, match="do not come back"):
        track([[(X + noise * torch.randn_like(X), Y)] for _ in range(epochs)])


def test_a_stream_that_cycles_goes_through_epochs():
    """It is seen to have come round after two passes, so it is like a loader that has both."""
    x, y = regression()
    cycled = DataLoader(Stream(lambda: cycle(zip(x, y, strict=True))), 20)
    found = fit(Model(), cycled, "onsager", options={"max_steps": 12}, blocks=12)
    expected = fit(Model(), loader(x, y, batch_size=20), "onsager", blocks=12)
    assert distance(curve(found)[-1], curve(expected)[-1]) < 1e-5
    cycled = plain(Stream(lambda: cycle(LABELLED)))
    found = follow(cycled, options={"max_steps": 18}, **BY_LABEL)
    twice = [default_collate(LABELLED[rows[0] :][:8]) for rows in BATCHES] * 2
    assert last(found) == pytest.approx(track([twice] * 3, **BY_LABEL).estimate()["est_test_error"])


@pytest.mark.parametrize("steps", [1, 3])
def test_a_stream_resumes(steps):
    def run(steps, path=None):
        estimator = GeneralizationEstimator(**BY_LABEL)
        fitting = trainer(estimator, max_steps=steps, limit_train_batches=3)
        fitting.fit(Stepper(), plain(Stream(lambda: LABELLED))(), ckpt_path=path)
        fitting.save_checkpoint("saved.ckpt")
        return estimator

    run(steps)
    rows = run(9, "saved.ckpt").out_of_sample(default_collate(LABELLED))
    assert rows.loss.isfinite().all()


def reloading(parts, make, **arguments):
    class Reloading(Stepper):
        def train_dataloader(self):
            return make(parts[self.current_epoch])

    options = {"reload_dataloaders_every_n_epochs": 1}
    return fit(Reloading(), None, "folds", len(parts), options, folds=2, **arguments)


def part(kind, rows, items):
    if kind == "in place":
        items[:] = PAIRS[: len(rows)]
    return {
        "slice": partial(loader, X[rows], Y[rows], batch_size=8),
        "subset": plain(Subset(TENSORS, rows)),
        "sampler": plain(TENSORS, sampler=rows),
        "in place": plain(items),
    }[kind]()


@pytest.mark.parametrize("kind", ["slice", "subset", "sampler", "in place"])
def test_rows_that_a_reloaded_loader_adds_or_drops_all_count(kind):
    with pytest.warns(EstimateWarning, match="taken in 8 new rows"):
        estimator = reloading([range(16), range(24), range(20)], partial(part, kind, items=[]))
    assert last(estimator) == pytest.approx(estimator.out_of_sample((X, Y)).loss.mean())


def test_a_reloaded_loader_with_other_rows_is_refused():
    with pytest.raises(UnsupportedSetupError, match="do not come back"):
        reloading([range(12), range(12, 24)], partial(part, "slice", items=[]))


@pytest.mark.parametrize("items", [PAIRS, Noisy()], ids=["fixed", "augmented"])
def test_rows_keep_their_folds_in_a_data_set_that_is_shuffled_in_place(items):
    class Shuffling(Stepper):
        def on_train_epoch_start(self):
            data.indices.reverse()

    data = Subset(items, list(range(ROWS)))
    folds = [fit(Shuffling(), DataLoader(data, 8), epochs=n).out_of_sample().fold for n in (1, 2)]
    assert folds[0].equal(folds[1].flip(0))


# Memory and time


def test_rows_beyond_max_memory_are_read_by_index(said):
    x, y = regression(20, 500)  # The rows take 40 kB.
    net = torch.nn.Sequential(torch.nn.AdaptiveAvgPool1d(WIDTH), NET)
    stored, read = (
        fit(Stepper(net=net), loader(x, y, batch_size=10), max_memory=limit, epochs=2, folds=2)
        for limit in ("1MB", "20kB")
    )
    assert "read again" in said[-1]
    assert last(read) == pytest.approx(last(stored), rel=1e-5)
    with pytest.raises(UnsupportedSetupError, match="max_memory is 20 kB"):
        fit(Stepper(net=net), ready_made(x, y, size=10), max_memory="20kB")


class Large(Dataset):
    def __init__(self):
        self.read = set()

    def __len__(self):
        return 20_000

    def __getitem__(self, index):
        self.read.add(index)
        return X[index % ROWS] + index / 20_000, Y[index % ROWS]


def test_a_short_fit_does_not_read_a_large_data_set():
    items = Large()
    fit(Stepper(), DataLoader(items, 8, shuffle=True), options={"fast_dev_run": 3})
    assert len(items.read) == 24


def test_a_small_part_of_a_large_data_set_is_known_from_the_start():
    items = Large()
    data = DataLoader(items, 8, sampler=SubsetRandomSampler(range(100, 140)))
    fit(Stepper(), data, epochs=2, options={"limit_train_batches": 2})
    assert items.read == set(range(100, 140))
