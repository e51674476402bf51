"""One tiny run for each path through the package gives the numbers that were recorded for it.

These tests do not say that an estimate is right. They say that a change to the code left every
logged number, start-up message and warning as it was. They use the public API only.

After a change that is meant to move the numbers, ``python -m tests.test_recorded_curves`` records
all runs again, or only those whose names follow it. Read the difference in
``tests/fixtures/curves.json`` before you commit it.

A row's fold depends on a hash of its bytes. So the data and the first weights are multiples of
1/256, drawn by Python's own generator, and are the same on every machine.
"""

import json
import logging
import random
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import StochasticWeightAveraging
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.data import DataLoader
from torchmetrics import MeanAbsoluteError

from tests.support import ADAM, ROOT, SGD, Model, loader, mlp, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, Tracker

RECORDING = ROOT / "tests" / "fixtures" / "curves.json"
TORCH = ".".join(torch.__version__.split(".")[:2])
ROWS, BATCH, EPOCHS, FOLDS = 24, 8, 3, 3
MOMENTUM = partial(SGD, lr=0.02, momentum=0.5)
ANNOUNCEMENT = "GeneralizationEstimator uses "
# Lightning writes to the logger of whichever of its packages was imported last.
LOGGERS = "lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric"


def numbers(*shape, seed, bound=1.75):
    """Return multiples of 1/256, uniform up to ``bound``. By default their variance is about 1."""
    generator = random.Random(seed)
    count = torch.Size(shape).numel()
    values = [round(256 * bound * (2 * generator.random() - 1)) / 256 for _ in range(count)]
    return torch.tensor(values, dtype=torch.float64).reshape(shape)


def rows(features=4):
    x = numbers(ROWS, features, seed=1)
    return x, (x[:, :1] - x[:, 1:2]) / 2 + numbers(ROWS, 1, seed=2, bound=0.5)


def network(*widths):
    net = mlp(*widths).double()
    for index, layer in enumerate(net[::2]):
        bound = layer.in_features**-0.5
        layer.weight.data = numbers(*layer.weight.shape, seed=10 + index, bound=bound)
        layer.bias.data = numbers(*layer.bias.shape, seed=20 + index, bound=bound)
    return net


class Shuffled:
    """A sampler whose order changes with each epoch, and does not depend on torch's version."""

    epoch = 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return ROWS

    def __iter__(self):
        generator = random.Random(self.epoch)
        return iter(sorted(range(ROWS), key=lambda _: generator.random()))


def batches(*tensors, size=BATCH):
    return loader(*(tensors or rows()), batch_size=size, sampler=Shuffled())


class Small(Model):
    def __init__(self, net=None, optimizer=ADAM, **arguments):
        super().__init__(net or network(4, 3, 1), optimizer=optimizer, **arguments)


class KeepsChanging(Small):
    def training_step(self, batch, batch_idx):
        penalty = self.net[0].weight.square().sum() * self.global_step / 100
        return super().training_step(batch, batch_idx) + penalty


class EditsGradients(Small):
    def on_after_backward(self):
        self.net[0].weight.grad.mul_(0.5)


class Manual(Small):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        optimizer = self.optimizers()
        optimizer.zero_grad()
        loss = super().training_step(batch, batch_idx)
        self.manual_backward(loss)
        optimizer.step()
        return loss


class Pooling(Small):
    def forward(self, x):
        return self.net(x.sum(1))


class FixedSize(Small):
    def forward(self, x):
        return self.net(x.view(BATCH, 4))


class Scheduled(Small):
    gain = 1.0

    def on_train_epoch_start(self):
        self.gain = 1 + self.current_epoch / 2

    def forward(self, x):
        return self.net(self.gain * x)


class KeepsAverage(Small):
    def __init__(self):
        super().__init__()
        self.average = AveragedModel(self.net, multi_avg_fn=get_ema_multi_avg_fn(0.75))

    def forward(self, x):
        return self.net(x) if self.training else self.average(x)

    def on_train_batch_end(self, *_):
        self.average.update_parameters(self.net)


class Thawing(Small):
    def __init__(self):
        super().__init__()
        self.net[0].requires_grad_(False)

    def configure_optimizers(self):
        return ADAM(self.net[2].parameters())

    def on_train_epoch_start(self):
        if self.current_epoch == 1:
            self.net[0].requires_grad_(True)
            group = {"params": list(self.net[0].parameters()), "lr": 0.05}
            self.trainer.optimizers[0].add_param_group(group)


class Validating(Small):
    def validation_step(self, batch, batch_idx):
        self.log("val_mae", F.l1_loss(self(batch[0]), batch[1]))


def log_cosh(prediction, target):
    return (prediction - target).cosh().log().mean()


def pad(items):
    sequences, targets = zip(*items, strict=True)
    return pad_sequence(list(sequences), batch_first=True), torch.stack(targets)


def fitted(model, data=None, *, epochs=EPOCHS, callbacks=(), options=None, path=None, **arguments):
    """Train ``model`` with the callback, and return it. ``options`` go to the Trainer."""
    estimator = GeneralizationEstimator(**{"folds": FOLDS, **arguments})
    fitting = trainer(estimator, *callbacks, epochs=epochs, **(options or {}))
    fitting.fit(model, data or batches(), ckpt_path=path)
    return estimator


def history(*positional, **arguments):
    return fitted(*positional, **arguments).history


class Run(NamedTuple):
    """One path through the package.

    Attributes:
        train: Trains, and returns columns of numbers by name.
        says: What the last start-up message holds if the run takes its path.
        draws: Whether the numbers depend on torch's random generator.
    """

    train: Callable[[], dict]
    says: tuple[str, ...]
    draws: bool


RUNS = {}
BY_FOLDS, BY_ONSAGER = 'method="folds"', 'method="onsager"'
TRACED = "stacked, as one traced computation"


def recorded(*says, draws=False):
    """Add the decorated function to ``RUNS``, under its name."""

    def add(train):
        RUNS[train.__name__] = Run(train, says, draws)
        return train

    return add


@recorded(BY_FOLDS, "as asked", TRACED)
def stacked_and_traced():
    halving = partial(torch.optim.lr_scheduler.StepLR, step_size=4, gamma=0.5)
    arguments = {"metrics": MeanAbsoluteError(), "every_n_steps": 2}
    estimator = fitted(Small(scheduler=halving), method="folds", **arguments)
    return estimator.history | each_row(estimator) | {"interval": estimator.error_interval()}


def each_row(estimator):
    found = estimator.out_of_sample()
    return {"row_loss": found.loss.tolist(), "row_fold": found.fold.tolist()}


@recorded(BY_FOLDS, "cross-entropy", TRACED)
def classes():
    x, y = rows()
    labels = (y[:, 0] > -0.5).long() + (y[:, 0] > 0.5).long()
    estimator = fitted(Small(network(4, 3, 3), loss=F.cross_entropy), batches(x, labels))
    return estimator.history | each_row(estimator)


@recorded(BY_FOLDS, "stacked but not traced, because the step keeps changing")
def stacked_with_a_changing_step():
    return history(KeepsChanging(), epochs=5)


@recorded(BY_FOLDS, "one by one, because the module overrides on_after_backward")
def looped():
    return history(EditsGradients(optimizer=MOMENTUM), method="folds")


@recorded(BY_FOLDS, "one by one, because the module optimizes manually")
def manual_optimization():
    return history(Manual())


@recorded(BY_FOLDS, "black box")
def black_box_loss():
    estimator = fitted(Small(loss=log_cosh))
    return estimator.history | each_row(estimator)


@recorded(BY_FOLDS, "Rows are read again by index")
def padded_rows():
    lengths = [1 + row % 5 for row in range(ROWS)]
    sequences = [numbers(length, 4, seed=30 + row) for row, length in enumerate(lengths)]
    items = list(zip(sequences, rows()[1], strict=True))
    return history(Pooling(), DataLoader(items, 3, sampler=Shuffled(), collate_fn=pad), epochs=2)


@recorded(BY_FOLDS, "groups= holds related rows out together")
def groups():
    estimator = fitted(Small(), batches(*rows(), torch.arange(ROWS) // 3), groups=2)
    return estimator.history | each_row(estimator)


@recorded(BY_FOLDS, f"The step takes {BATCH} rows only")
def fixed_batch_size():
    return history(FixedSize())


@recorded(BY_FOLDS, "gradients may be clipped")
def accumulation_with_clipping():
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.25}
    return history(Small(optimizer=SGD), options=options)


@recorded(BY_FOLDS, "stacked", draws=True)
def dropout_with_batch_normalisation():
    first, activation, last = network(4, 3, 1)
    first.bias = None  # Its gradient would be rounding error, which Adam magnifies.
    net = nn.Sequential(first, nn.BatchNorm1d(3).double(), activation, nn.Dropout(0.25), last)
    return history(Small(net), batches(size=12))


@recorded(BY_FOLDS, "stacked")
def scheduled_attribute():
    return history(Scheduled())


@recorded(BY_FOLDS, "the weights are averaged")
def own_weight_average():
    return history(KeepsAverage())


@recorded(BY_FOLDS, "the weights are averaged")
def stochastic_weight_averaging():
    averaging = StochasticWeightAveraging(0.05, swa_epoch_start=2, annealing_epochs=1)
    return history(Small(), callbacks=[averaging], epochs=4)


@recorded(BY_FOLDS, "stacked")
def thawed_layer():
    return history(Thawing())


@recorded(BY_FOLDS, "ensemble= needs a copy", draws=True)
def ensemble():
    estimator = fitted(Small(), ensemble=True)
    together, x = estimator.ensemble(), numbers(3, 4, seed=3)
    low, high = together.predict_interval(x, coverage=0.8)
    outputs = {"prediction": together(x), "low": low, "high": high}
    return estimator.history | {name: value.flatten().tolist() for name, value in outputs.items()}


@recorded(BY_FOLDS, "validate=True needs a copy")
def validation():
    return history(Validating(), validate=True)


def resumed(make, data, **arguments):
    model = make()
    fitted(model, data, epochs=2, **arguments)
    with tempfile.TemporaryDirectory() as folder:
        model.trainer.save_checkpoint(path := f"{folder}/middle.ckpt")
        return history(make(), data, epochs=4, path=path, **arguments)


@recorded(BY_FOLDS, TRACED)
def resumed_folds():
    return resumed(Small, loader(*rows(), batch_size=BATCH))


def wide():
    return Small(network(120, 2, 1), optimizer=MOMENTUM)


def onsager_history(model, data, form, **arguments):
    """The start-up message does not tell the recursion from the tangents, but a checkpoint does."""
    estimator = fitted(model, data, **arguments)
    (state,) = estimator.state_dict()["methods"]["estimators"].values()
    assert [name for name in ("recursion", "tangents") if state.get(name)] == [form]
    return estimator.history


@recorded(BY_ONSAGER, "as asked")
def recursion_with_momentum():
    sizes = {"blocks": 3, "tracked_rows": 8}
    return onsager_history(wide(), batches(*rows(120)), "recursion", method="onsager", **sizes)


@recorded(BY_ONSAGER, "as asked")
def recursion_on_one_full_batch():
    model = Small(network(120, 2, 1), optimizer=partial(SGD, lr=0.05))
    return onsager_history(model, loader(*rows(120)), "recursion", method="onsager", epochs=10)


@recorded(BY_ONSAGER, "as asked")
def resumed_recursion():
    return resumed(wide, loader(*rows(120), batch_size=BATCH), method="onsager", blocks=3)


@recorded(BY_ONSAGER, "as asked")
def tangents():
    model = Small(network(12, 2, 1), optimizer=MOMENTUM)
    return onsager_history(model, batches(*rows(12)), "tangents", method="onsager")


@recorded('method="paper"', "as asked")
def paper():
    return onsager_history(wide(), loader(*rows(120)), "recursion", method="paper")


@recorded(BY_ONSAGER, "inside the method's regime")
def auto_ending_on_onsager():
    return history(wide(), batches(*rows(120)))


@recorded(BY_FOLDS, "effective dimension")
def auto_ending_on_folds():
    return history(Small(optimizer=MOMENTUM))


def tracked(net, optimizer, data):
    def step(model, batch):
        return F.mse_loss(model(batch[0]), batch[1])

    tracker, epochs = Tracker(net, optimizer, step, folds=FOLDS), []
    for epoch in range(EPOCHS):
        data.sampler.set_epoch(epoch)
        for batch in data:
            with tracker.batch(batch):
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        epochs.append(tracker.end_epoch())
    columns = {key: [values[key] for values in epochs] for key in epochs[0]}
    return columns | {"description": tracker.description}


@recorded(BY_FOLDS, TRACED)
def tracker_with_folds():
    net = network(4, 3, 1)
    return tracked(net, ADAM(net.parameters()), batches())


@recorded(BY_ONSAGER, "inside the method's regime")
def tracker_with_onsager():
    net = network(120, 2, 1)
    return tracked(net, MOMENTUM(net.parameters()), batches(*rows(120)))


@contextmanager
def announcements():
    """Collect the start-up messages that are logged inside the block, and print nothing."""
    messages = []

    class Collector(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith(ANNOUNCEMENT):
                messages.append(record.getMessage().removeprefix(ANNOUNCEMENT))

    loggers = [logging.getLogger(name) for name in LOGGERS]
    before = [(logger.level, logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.INFO)
        logger.handlers, logger.propagate = [Collector()], False
    try:
        yield messages
    finally:
        for logger, (level, handlers, propagate) in zip(loggers, before, strict=True):
            logger.setLevel(level)
            logger.handlers, logger.propagate = handlers, propagate


def observe(run):
    """Train, check that the run took its path, and return all that is recorded of it."""
    torch.manual_seed(0)
    with announcements() as messages, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        columns = run.train()
    if "description" in columns:  # A Tracker holds its message, and does not log it.
        messages.append(columns.pop("description"))
    for phrase in run.says:
        assert phrase in messages[-1], messages
    warned = [str(warning.message) for warning in caught if warning.category is EstimateWarning]
    return {"torch": TORCH, "messages": messages, "warnings": warned, "columns": columns}


def with_its_fault(name):
    mark = pytest.mark.sees_leak if BY_FOLDS in RUNS[name].says else pytest.mark.sees_no_correction
    return pytest.param(name, marks=mark)


@pytest.mark.parametrize("name", [with_its_fault(name) for name in RUNS])
def test_a_run_gives_what_was_recorded(name):
    expected = json.loads(RECORDING.read_text())[name]
    if RUNS[name].draws and expected["torch"] != TORCH:
        pytest.skip(f"The run draws random numbers, and was recorded on torch {expected['torch']}.")
    found = observe(RUNS[name])
    assert found["columns"].keys() == expected["columns"].keys()
    for key, column in expected["columns"].items():
        assert list(found["columns"][key]) == pytest.approx(column, rel=1e-7, abs=1e-12), key
    assert found["messages"] == expected["messages"]
    assert found["warnings"] == expected["warnings"]


def record(names):
    kept = json.loads(RECORDING.read_text()) if RECORDING.exists() else {}
    runs = {name: observe(run) if name in names else kept[name] for name, run in RUNS.items()}
    RECORDING.write_text(json.dumps(runs, indent=1) + "\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    record(sys.argv[1:] or RUNS)
