"""``python -m benchmarks.libraries [words in the names to run]``

Each set-up is trained three times from one seed: plainly, with ``GeneralizationEstimator()``, and
with ``validate=True`` if its module logs a validation loss. The error on fresh rows is that of the
plain run. Where the estimate is far from that, cross-validation is run separately too, to tell the
callback's error from the luck of the rows. A library that is not installed is skipped.
"""

import logging
import os
import re
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module, metadata
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import lightning as L
import pytorch_lightning
import torch
from torch.utils.data import DataLoader, Subset

from benchmarks.libraries.common import Setup
from benchmarks.tables import table
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError

LIBRARIES = {
    "chemprop": "molecules",
    "torch-geometric": "graphs",
    "pytorch-tabular": "tabular",
    "pytorch-forecasting": "forecasts",
    "lightning-uq-box": "uncertainty",
    "lightning": "demos",
}
HEADER = [
    "Set-up",
    "Meaning",
    "Path",
    "Estimate",
    "Fresh rows",
    "Ratio",
    "Separate CV",
    "Same weights",
]
CLOSE = 0.2


def train(build: Callable[[], Setup], *callbacks: Any) -> tuple[Setup, Any]:
    L.seed_everything(0, verbose=False)
    setup = build()
    package = L if isinstance(setup.module, L.LightningModule) else pytorch_lightning
    trainer = package.Trainer(
        accelerator="cpu",
        max_epochs=setup.epochs,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        limit_val_batches=0,
    )
    trainer.fit(setup.module, setup.train)
    return setup, trainer


def on_fresh_rows(setup: Setup, trainer: Any) -> dict[str, float]:
    if setup.key:
        trainer.limit_val_batches = 1.0
        return trainer.validate(setup.module, setup.fresh, verbose=False)[0]
    with torch.no_grad():
        step = getattr(
            setup.module.eval(), "step", lambda batch: setup.module.training_step(batch, 0)
        )
        return {"loss": float(torch.stack([step(batch) for batch in setup.fresh]).mean())}


def cross_validate(build: Callable[[], Setup]) -> float:
    """Five plain fits, on folds of their own."""

    def without(fold: int) -> Setup:
        setup = build()
        rows, size = setup.train.dataset, setup.train.batch_size
        sides = ([i for i in range(len(rows)) if (i % 5 == fold) == held] for held in (False, True))
        kept, held = (
            DataLoader(
                Subset(rows, side), round(0.8 * size), True, collate_fn=setup.train.collate_fn
            )
            for side in sides
        )
        return setup._replace(train=kept, fresh=held)

    fits = (train(partial(without, fold)) for fold in range(5))
    return fmean(on_fresh_rows(*fit)[fit[0].key or "loss"] for fit in fits)


def estimate(build: Callable[[], Setup], plain: Any, **options: Any) -> tuple[Any, str, bool]:
    """The last values, the last start-up message, and whether the weights are the plain run's."""
    estimator = GeneralizationEstimator(**options)
    with patch("torch_gen_est.callback.fit.rank_zero_info") as said:
        state = train(build, estimator)[0].module.state_dict()
    same = all(torch.equal(state[name], value) for name, value in plain.items())
    values = {name: column[-1] for name, column in estimator.history.items()}
    return values, said.call_args[0][0], same


def compare(name: str, build: Callable[[], Setup]) -> list[str]:
    setup, trainer = train(build)
    plain = {name: value.clone() for name, value in setup.module.state_dict().items()}
    fresh = on_fresh_rows(setup, trainer)
    truth, cells = fresh[setup.key or "loss"], []
    try:
        values, message, same = estimate(build, plain)
        loss = re.search(r"is the mean (.*?) of held-out", message)
        path = re.search(r"The copies run (stacked|one by one)", message)
        found = values["est_test_error"]
        cells = [loss[1] if loss else "step", path[1] if path else "Onsager", f"{found:.3g}"]
        cells += [f"{truth:.3g}", f"{found / truth:.2f}", "yes" if same else "NO"]
        separate = cross_validate(build) if abs(found / truth - 1) > CLOSE else None
        cells.insert(5, "" if separate is None else f"{separate:.3g} ({found / separate:.2f})")
        if setup.key:
            values, _, same = estimate(build, plain, validate=True)
            logged = sum(f"est_{key}" in values for key in fresh)
            ratio = values[f"est_{setup.key}"] / truth
            cells.append(f"{ratio:.2f}, {logged} of {len(fresh)} keys" + ", CHANGED" * (not same))
    except UnsupportedSetupError as error:
        print(f"{name}: {error}", file=sys.stderr)
        cells.append("refused")
    return cells + [""] * (len(HEADER) - len(cells))


def main(words: list[str]) -> None:
    rows, versions = {}, [f"torch {torch.__version__}"]
    for library, file in LIBRARIES.items():
        try:
            versions.append(f"{library} {metadata.version(library)}")
        except metadata.PackageNotFoundError:
            print(f"Skipped {library}, which is not installed.", file=sys.stderr)
            continue
        for label, build in import_module(f"benchmarks.libraries.{file}").SETUPS.items():
            name = f"{library}: {label}"
            if not words or any(word in name for word in words):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("ignore")
                    warnings.simplefilter("always", EstimateWarning)
                    rows[name] = compare(name, build)
                said = dict.fromkeys(
                    str(w.message) for w in caught if w.category is EstimateWarning
                )
                print(name, *rows[name], *said, sep=" | ", file=sys.stderr)
    table([*HEADER, "Ratio of `est_val_loss`"], rows)
    close = sum(bool(cells[4]) and abs(float(cells[4]) - 1) <= CLOSE for cells in rows.values())
    print(f"\n{close} of {len(rows)} are within {CLOSE:.0%} of fresh rows. {', '.join(versions)}.")


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as folder:
        os.chdir(folder)  # Some libraries leave files behind.
        main(sys.argv[1:])
