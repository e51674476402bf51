"""Under ``validate=True``, what is reset elsewhere does not build up, and no key goes missing."""

import warnings

import pytest
import torch
from lightning.pytorch.callbacks import Callback, LambdaCallback
from torch.utils.data import DataLoader, Subset, TensorDataset
from torchmetrics import MeanMetric, Metric

from tests.black_box.steps import FEW, retrained, squared, whole
from tests.black_box.test_validate import validated_in_turn
from tests.black_box.test_validation_loop import Plain, history
from tests.support import fit
from torch_gen_est import EstimateWarning


class Meter:
    def __init__(self):
        self.best = 0
        self.reset()

    def reset(self):
        self.total = self.count = 0

    def restart(self):
        self.__init__()


class Gathering(Plain):
    """Gathers the same sum in many ways. It resets only its buffers itself."""

    def __init__(self):
        super().__init__()
        self.meter, self.metric, self.losses, self.steps = Meter(), MeanMetric(), [], 0
        self.runs = 0
        self.register_buffer("sums", torch.zeros(2))
        self.register_buffer("shared", torch.zeros(()))

    def training_step(self, batch, batch_idx):
        loss = squared(self, batch)
        self.sums[0] += loss.detach()
        self.shared += loss.detach()
        return loss

    def on_validation_epoch_start(self):
        self.shared.zero_()

    def validation_step(self, batch, batch_idx):
        loss = squared(self, batch)
        self.meter.total += loss.item()
        self.meter.count += 1
        self.metric.update(loss)
        self.losses.append(loss)
        self.sums[1] += loss
        self.shared += loss
        self.steps += 1
        return loss

    def on_validation_epoch_end(self):
        self.meter.best += 1
        self.runs += 1
        self.log_dict({"meter": self.meter.total / self.meter.count, "sums": self.sums[1]})
        self.log_dict({"metric": self.metric.compute(), "losses": sum(self.losses)})
        self.log_dict({"shared": self.shared, "steps": float(self.steps)})
        self.log_dict({"best": float(self.meter.best), "runs": float(self.runs)})
        self.sums[1] = 0
        self.meter.total /= 2

    def drop_losses(self):
        self.losses.clear()


def reset_metrics(module):
    for layer in module.modules():
        if isinstance(layer, Metric):
            layer.reset()


class ResetInTraining(Gathering):
    def on_train_epoch_start(self):
        self.meter.reset()
        reset_metrics(self)

    def on_train_epoch_end(self):
        self.log("runs_so_far", float(self.runs))
        self.losses.clear()


class Resetting(Callback):
    def on_validation_epoch_start(self, trainer, module):
        module.meter.reset()
        module.metric.reset()

    def on_train_epoch_end(self, trainer, module):
        module.drop_losses()


class Doubling(Callback):
    def on_validation_end(self, trainer, module):
        metrics = trainer.callback_metrics
        metrics["doubled"] = 2 * metrics["meter"]


def logging_callbacks():
    return Doubling(), LambdaCallback(
        on_validation_batch_end=lambda trainer, module, loss, *_: module.log("output", loss)
    )


@pytest.fixture(scope="module")
def right():
    """What Lightning logs in one validation of the retrained models, on a fresh module."""
    assignment = fit(Plain(), whole(), epochs=1).out_of_sample().fold
    models, batches = zip(*retrained(Plain, assignment, epochs=2), strict=True)
    nets = [model.net for model in models]
    once = validated_in_turn(Gathering(), nets, batches, *logging_callbacks())
    return once | {"steps": 10, "best": 2, "runs": 2}  # Nothing resets these.


@pytest.mark.parametrize(("kind", "others"), [(ResetInTraining, []), (Gathering, [Resetting()])])
def test_what_is_reset_elsewhere_does_not_build_up(right, kind, others):
    found = history(kind(), *others, *logging_callbacks())
    assert {"doubled", "output"} < right.keys()
    assert {key: found.get(key, [None])[-1] for key in right} == pytest.approx(right, rel=1e-4)


def test_a_reset_that_cannot_be_read_is_warned_of_and_the_remedy_works(right):
    class Restarting(Gathering):
        def on_train_epoch_start(self):
            self.meter.restart()

    class Mended(Restarting):
        def on_validation_epoch_start(self):
            self.meter.restart()

    with pytest.warns(EstimateWarning, match=r"self\.meter\.total.*on_validation_epoch_start"):
        history(Restarting())
    assert history(Mended())["meter"][-1] == pytest.approx(right["meter"], rel=1e-4)


def test_a_callback_whose_own_count_is_reset_in_training_is_named():
    class Counting(Callback):
        def __init__(self):
            self.count = 0

        def on_train_epoch_start(self, trainer, module):
            self.count = 0

        def on_validation_batch_end(self, trainer, module, *args):
            self.count += 1
            module.log("count", float(self.count))

    with pytest.warns(EstimateWarning, match="Counting, as its training hooks also use self.count"):
        history(Plain(), Counting(), epochs=1)


@pytest.mark.parametrize("wrapped", [False, True])
def test_rows_that_are_read_from_the_data_set_are_warned_of(wrapped):
    class Reading(Plain):
        def on_validation_epoch_end(self):
            rows = self.trainer.val_dataloaders.dataset
            rows = rows.dataset if wrapped else rows
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                self.log("classes", float(len(rows.classes)))
            self.log("first", rows.tensors[1][0])

    rows = TensorDataset(*next(iter(DataLoader(FEW, len(FEW)))))
    rows.classes = ["low", "high"]
    loader = DataLoader(Subset(rows, range(len(FEW))) if wrapped else rows, len(FEW))
    with pytest.warns(EstimateWarning, match=r"dataset\.tensors, whose rows are not in the order"):
        fit(Reading(), loader, epochs=1, validate=True)
