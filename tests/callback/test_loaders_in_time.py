"""Loaders that keep their place, keep their workers, or change their rows."""

from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.halves import X, Y, assert_predicts, estimator, held_out, rows, small
from tests.support import ADAM, Model, curve, fit, loader, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator


class Stateful(DataLoader):
    place = 0

    def __iter__(self):
        for index, batch in enumerate(super().__iter__()):
            if index >= self.place:
                self.place = index + 1
                yield batch
        self.place = 0

    def state_dict(self):
        return {"place": self.place}

    def load_state_dict(self, state):
        self.place = state["place"]


@pytest.mark.parametrize("cut", [1, 2, 4])
@pytest.mark.sees_leak
def test_a_stateful_loader_resumes_where_it_was(cut):
    def train(data, ours=list):
        for steps, path in ((cut, None), (9, "saved.ckpt")):
            model, callbacks = small(optimizer=ADAM), ours()
            run = trainer(*callbacks, epochs=-1, max_steps=steps)
            run.fit(model, Stateful(data.dataset, data.batch_size), ckpt_path=path)
            run.save_checkpoint("saved.ckpt")
        return callbacks[0] if callbacks else model

    followed = train(rows(), lambda: [estimator()])
    assert_predicts(followed, held_out(train))
    assert curve(followed)[-1] == pytest.approx(followed.out_of_sample().loss.mean())


class Noisy(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + torch.randn(6) / 100, y


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("first", [True, False], ids=["followed twice", "started without us"])
def test_persistent_workers_serve_a_second_fit(first):
    def train(*followed):
        torch.manual_seed(0)
        data = DataLoader(Noisy(X, Y), 8, True, num_workers=1, persistent_workers=True)
        for wanted in followed:
            model, ours = small(optimizer=ADAM), [GeneralizationEstimator(folds=2)][:wanted]
            trainer(*ours, epochs=2).fit(model, data)
        return model.state_dict(), ours

    weights, (followed,) = train(first, True)
    torch.testing.assert_close(weights, train(False, False)[0], rtol=0, atol=0)
    assert followed.out_of_sample().target.equal(Y)


def reloading(sizes, make):
    class Reloading(Model):
        def train_dataloader(self):
            return make(sizes[self.current_epoch])

    options = {"reload_dataloaders_every_n_epochs": 1}
    return fit(small(Reloading), None, "folds", len(sizes), options, folds=2)


def part(kind, used):
    data = TensorDataset(X, Y)
    return {
        "slice": partial(loader, X[used], Y[used], batch_size=8),
        "subset": partial(DataLoader, Subset(data, used), 8),
        "sampler": partial(DataLoader, data, 8, sampler=used),
    }[kind]()


@pytest.mark.parametrize(
    ("kind", "kept"), [("slice", range(16)), ("subset", range(1, 24)), ("sampler", range(16))]
)
def test_rows_that_a_reloaded_loader_drops_stop_counting(kind, kept):
    with pytest.warns(EstimateWarning, match=f"no longer uses {24 - len(kept)} rows"):
        followed = reloading([[*range(24)]] * 2 + [[*kept]] * 8, partial(part, kind))
    losses = followed.out_of_sample((X, Y)).loss
    assert losses.isfinite().nonzero().flatten().tolist() == [*kept]
    assert curve(followed)[-1] == pytest.approx(losses.nanmean())


@pytest.mark.parametrize(
    ("kind", "sizes"), [("slice", (8, 24, 24)), ("subset", (8, 16, 24)), ("sampler", (8, 16, 24))]
)
def test_rows_that_a_reloaded_loader_adds_count(kind, sizes):
    followed = reloading([[*range(size)] for size in sizes], partial(part, kind))
    assert curve(followed)[-1] == pytest.approx(followed.out_of_sample((X, Y)).loss.mean())


def test_rows_that_a_hook_starts_to_skip_stop_counting():
    class Stopping(Model):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if self.current_epoch >= 2 and batch_idx == 1 else None

    with pytest.warns(EstimateWarning, match="no longer uses 16 rows"):
        followed = fit(small(Stopping), rows(), "folds", 6, folds=2)
    assert curve(followed)[-1] == pytest.approx(followed.out_of_sample().loss[:8].mean())
