"""Count the Python calls that one ordinary batch makes inside the package.

    python -m benchmarks.calls [--list]

The count measures how much code a reader must follow, and does not depend on the machine's speed.
A batch lasts from one backward pass to the next, so the last one of an epoch includes the replay
and the scoring. The main figure counts named functions. Python also reports a call for a lambda, a
comprehension and each item of a generator expression; a second figure includes those.
"""

import argparse
import logging
import statistics
import sys
import warnings
from collections import Counter
from pathlib import Path

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_gen_est

PACKAGE = Path(torch_gen_est.__file__).parent
ROWS, FEATURES, WIDTH, BATCH_SIZE = 400, 30, 64, 32
COUNTED_EPOCH = 6  # The checks that run early, and then ever more rarely, leave this epoch alone.


class Regressor(L.LightningModule):
    def __init__(self):
        super().__init__()
        hidden = nn.Linear(FEATURES, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
        self.net = nn.Sequential(*hidden, nn.Linear(WIDTH, 1))

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


class CallCounter(L.Callback):
    """Counts the package's calls in each batch of ``COUNTED_EPOCH``, by file and function."""

    def __init__(self):
        self.batches = []

    def on_before_zero_grad(self, trainer, pl_module, optimizer):
        if trainer.current_epoch == COUNTED_EPOCH:
            self.batches.append(Counter())
            sys.setprofile(self.note)
        elif self.batches:
            sys.setprofile(None)

    def note(self, frame, event, argument):
        code = frame.f_code
        if event == "call" and (path := Path(code.co_filename)).is_relative_to(PACKAGE):
            name = getattr(code, "co_qualname", code.co_name)  # Python 3.10 has the plain one only.
            self.batches[-1][path.relative_to(PACKAGE).as_posix(), name] += 1


def count_calls():
    """Train, and return a ``Counter`` of ``(file, function)`` for each batch of one late epoch."""
    torch.manual_seed(0)
    x = torch.randn(ROWS, FEATURES)
    y = x[:, :1].tanh() + torch.randn(ROWS, 1) / 2
    counter = CallCounter()
    trainer = L.Trainer(
        max_epochs=COUNTED_EPOCH + 2,
        callbacks=[counter, torch_gen_est.GeneralizationEstimator()],
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(Regressor(), DataLoader(TensorDataset(x, y), BATCH_SIZE, shuffle=True))
    return counter.batches


def by_file(calls):
    files = {}
    for (file, function), count in calls.items():
        files.setdefault(file, Counter())[function] = count
    return files


def without_anonymous(calls):
    """Drop the code that Python names itself, such as ``<lambda>`` and ``<genexpr>``."""
    return Counter({key: count for key, count in calls.items() if not key[1].endswith(">")})


def median_of(batches):
    return sorted(batches, key=Counter.total)[len(batches) // 2]


def summary(batches):
    median = median_of(batches)
    mean = statistics.mean(calls.total() for calls in batches)
    return (
        f"the median batch makes {median.total()} calls in {len(by_file(median))} files; "
        f"the mean of all {len(batches)} is {mean:.1f} calls."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--list", action="store_true", help="list the median batch's calls by file")
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")

    batches = count_calls()
    named = [without_anonymous(calls) for calls in batches]
    if arguments.list:
        for file, functions in sorted(by_file(median_of(named)).items()):
            print(f"{functions.total():4} {file}")
            for function, count in functions.items():
                print(f"{count:8} {function}")
    print(f"Named functions: {summary(named)}")
    print(f"With lambdas and comprehensions: {summary(batches)}")


if __name__ == "__main__":
    main()
