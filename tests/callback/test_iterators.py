"""The copies never move an iterator of the user's."""

from collections import deque
from functools import partial
from itertools import count, cycle
from types import SimpleNamespace
from unittest.mock import patch

import lightning as L
import pytest
import torch

from tests.halves import X, assert_followed, estimator, rows, small
from tests.support import Model, loader, trainer
from torch_gen_est import EstimateWarning, UnsupportedSetupError
from torch_gen_est.replica.iterators import Iterators

SHARED = None


def noise():
    while True:
        yield torch.rand(())


class Drawing(Model):
    """The step weights a penalty by what ``draw`` gives."""

    def training_step(self, batch, batch_idx):
        penalty = self(batch[0]).square().mean()
        return super().training_step(batch, batch_idx) + self.draw() * penalty


def drawing(start, draw, **hooks):
    return small(type("Drawing", (Drawing,), {"on_train_start": start, "draw": draw, **hooks}))


def keep(make):
    return lambda self: setattr(self, "extra", make())


def share(value):
    global SHARED
    SHARED = value


def start_when_needed(self):
    if SHARED is None:
        share(noise())
    return next(SHARED)


def renew_on_any_error(self):
    try:
        return next(self.extra)
    except Exception:
        self.extra = iter([0.0, 2.0, 0.5, 1.0])
        return next(self.extra)


PLACES = {
    "attribute": (keep(noise), lambda self: next(self.extra), "extra"),
    "loader": (
        keep(lambda: iter(loader(X, batch_size=2, shuffle=True))),
        lambda self: next(self.extra)[0].abs().mean(),
        "extra",
    ),
    "containers": (
        keep(lambda: {"a": (1, deque([cycle(noise())]))}),
        lambda self: next(self.extra["a"][1][0]),
        r"extra\['a'\]\[1\]\[0\]",
    ),
    "tuple": (keep(lambda: (noise(),)), lambda self: next(self.extra[0]), r"extra\[0\]"),
    "method": (keep(lambda: noise().__next__), lambda self: self.extra(), "extra"),
    "partial": (keep(lambda: partial(next, noise())), lambda self: self.extra(), "extra"),
    "caught": (keep(noise), renew_on_any_error, "extra"),
    "global": (lambda self: share(noise()), lambda self: next(SHARED), "SHARED"),
    "started by the step": (lambda self: share(None), start_when_needed, "SHARED"),
    "trainer": (
        lambda self: setattr(self.trainer, "extra", SimpleNamespace(inner=noise())),
        lambda self: next(self.trainer.extra.inner),
        "inner",
    ),
    "datamodule": (
        lambda self: setattr(self.trainer.datamodule, "extra", noise()),
        lambda self: next(self.trainer.datamodule.extra),
        "extra",
    ),
}


class Data(L.LightningDataModule):
    def train_dataloader(self):
        return rows()


def weights_after(model, *callbacks):
    torch.manual_seed(0)
    trainer(*callbacks, epochs=2).fit(model, datamodule=Data())
    return torch.nn.utils.parameters_to_vector(model.parameters())


@pytest.mark.parametrize("place", PLACES)
def test_one_that_cannot_be_forked_is_named_and_left_alone(place):
    start, draw, name = PLACES[place]
    with pytest.warns(EstimateWarning, match=f"the iterator {name},"):
        watched = weights_after(drawing(start, draw), estimator(on_unsupported="warn"))
    assert watched.equal(weights_after(drawing(start, draw)))


def test_one_that_appears_later_is_refused():
    def at_epoch_start(self):
        if self.current_epoch == 1:
            self.trainer.datamodule.extra = noise()

    def draw(self):
        return next(self.trainer.datamodule.extra) if self.current_epoch else 0.0

    model = drawing(lambda self: None, draw, on_train_epoch_start=at_epoch_start)
    with pytest.raises(UnsupportedSetupError, match="the iterator extra,"):
        weights_after(model, estimator())


def test_the_remedy_works():
    def before_batch(self, batch, batch_idx):
        self.item = next(self.extra)

    start = keep(lambda: (step % 3 / 2 for step in count()))
    assert_followed(
        lambda: drawing(start, lambda self: self.item, on_train_batch_start=before_batch)
    )


@pytest.mark.filterwarnings("ignore:.*loss")
@pytest.mark.parametrize(
    ("start", "draw"),
    [
        (keep(lambda: cycle([0.0, 2.0, 0.5, 1.0])), lambda self: next(self.extra)),
        (keep(lambda: iter([1.0, 0.0])), renew_on_any_error),
        (lambda self: share(count()), lambda self: next(SHARED) / 5),
    ],
)
def test_the_copies_get_the_items_of_one_that_can_be_forked(start, draw):
    assert_followed(lambda: drawing(start, draw))


def test_a_slot_that_a_subclass_shadows_does_not_repeat_the_search():
    class Slotted:
        __slots__ = ("value",)

    class Shadowing(Slotted):
        value = len

    holder = Shadowing()
    Slotted.value.__set__(holder, None)
    iterators = Iterators([holder])
    with patch.object(iterators, "_search") as search:
        iterators.positions()
    search.assert_not_called()
