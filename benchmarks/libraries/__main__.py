"""``python -m benchmarks.libraries [words in the names to run]``

Each set-up is trained three times from one seed: plainly, with ``GeneralizationEstimator()``, and
with ``validate=True`` if its module has a validation. The error on fresh rows is that of the
plain run. Where the estimate is far from that, cross-validation is run separately too, to tell the
callback's error from the luck of the rows. A library that is not installed is skipped.
"""

import logging
import math
import os
import re
import sys
import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from importlib import import_module, metadata
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import lightning as L
import numpy as np
import pytorch_lightning
import torch
from torch.utils.data import DataLoader, Subset

from benchmarks.libraries.common import BATCH, FEW, ROWS, Fitted, OwnFit, Setup
from benchmarks.tables import table
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError

LIBRARIES = {
    "chemprop": "molecules",
    "torch-geometric": "graphs",
    "pytorch-tabular": "tabular",
    "pytorch-forecasting": "forecasts",
    "lightning-uq-box": "uncertainty",
    "lightning": "demos",
    "darts": "darts_models",
    "neuralforecast": "neural_forecasts",
    "gluonts": "sampled_windows",
    "scvi-tools": "cells",
    "mlcolvar": "collective_variables",
    "pina-mathlab": "physics",
    "torch-uncertainty": "routines",
    "lightly": "self_supervised",
    "torchsurv": "survival",
}
HEADER = [
    "Set-up",
    "Meaning",
    "Path",
    "Estimate",
    "Training rows",
    "Fresh rows",
    "Ratio",
    "Separate CV",
    "Same weights",
    "With `validate=True`",
]
CLOSE = 0.2
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
}
TRAINING_ROWS, FRESH_ROWS = np.arange(FEW), np.arange(ROWS, ROWS + 1500)


def train(build: Callable[[], Setup], *callbacks: Any) -> tuple[Setup, Any]:
    L.seed_everything(0, verbose=False)
    setup = build()
    package = L if isinstance(setup.module, L.LightningModule) else pytorch_lightning
    trainer = package.Trainer(
        max_epochs=setup.epochs, callbacks=list(callbacks), limit_val_batches=0, **QUIET
    )
    trainer.fit(setup.module, setup.train)
    return setup, trainer


def fit_own(setup: OwnFit, *callbacks: Any, rows: np.ndarray = TRAINING_ROWS) -> Fitted:
    L.seed_everything(0, verbose=False)
    return setup.fit(rows, BATCH * len(rows) // FEW, callbacks=list(callbacks), **QUIET)


def on_fresh_rows(setup: Setup, trainer: Any) -> dict[str, float]:
    if setup.key:
        trainer.limit_val_batches = 1.0
        return trainer.validate(setup.module, setup.fresh, verbose=False)[0]
    with torch.no_grad():
        step = getattr(
            setup.module.eval(), "step", lambda batch: setup.module.training_step(batch, 0)
        )
        return {"loss": float(torch.stack([step(batch) for batch in setup.fresh]).mean())}


def cross_validate(build: Callable[[], Setup] | OwnFit) -> float:
    """Five plain fits, on folds of their own."""
    if isinstance(build, OwnFit):
        masks = (fold == TRAINING_ROWS % 5 for fold in range(5))
        return fmean(
            fit_own(build, rows=TRAINING_ROWS[~held]).score(TRAINING_ROWS[held])["loss"]
            for held in masks
        )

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


def estimate(
    build: Callable[[], Setup] | OwnFit, plain: Any, **options: Any
) -> tuple[Any, str, bool]:
    """The last values, the last start-up message, and whether the weights are the plain run's."""
    estimator = GeneralizationEstimator(**options)
    with patch("torch_gen_est.callback.fit.rank_zero_info") as said:
        if isinstance(build, OwnFit):
            module, callbacks, _ = fit_own(build, estimator)
            estimator = next(c for c in callbacks if isinstance(c, GeneralizationEstimator))
        else:
            module = train(build, estimator)[0].module
    state = module.state_dict()
    same = all(torch.equal(state[name], value) for name, value in plain.items())
    values = {name: column[-1] for name, column in estimator.history.items()}
    return values, said.call_args[0][0], same


class Plain(NamedTuple):
    """The run without the callback.

    Attributes:
        logged: What the module's validation logs on fresh rows.
        seen: The error on the training rows, where the set-up is meant to overfit.
    """

    weights: dict[str, torch.Tensor]
    error: float
    logged: dict[str, float]
    key: str | None
    seen: float | None = None


def run_plainly(build: Callable[[], Setup] | OwnFit) -> Plain:
    if isinstance(build, OwnFit):
        module, _, score = fit_own(build)
        weights, logged = deepcopy(module.state_dict()), score(FRESH_ROWS)
        return Plain(weights, logged.pop("loss"), logged, build.key, score(TRAINING_ROWS)["loss"])
    setup, trainer = train(build)
    weights, logged = deepcopy(setup.module.state_dict()), on_fresh_rows(setup, trainer)
    return Plain(weights, logged[setup.key or "loss"], logged, setup.key)


def with_no_argument(build: Callable[[], Setup] | OwnFit, plain: Plain) -> dict[str, str]:
    values, message, same = estimate(build, plain.weights)
    loss = re.search(r"is the mean (.*?) of held-out", message)
    path = re.search(r"The copies run (stacked|one by one)", message)
    found = values["est_test_error"]
    separate = cross_validate(build) if abs(found / plain.error - 1) > CLOSE else None
    return {
        "Meaning": loss[1] if loss else "step",
        "Path": path[1] if path else "Onsager",
        "Estimate": f"{found:.3g}",
        "Ratio": f"{found / plain.error:.2f}",
        "Separate CV": "" if separate is None else f"{separate:.3g} ({found / separate:.2f})",
        "Same weights": "yes" if same else "NO",
    }


def with_validation(build: Callable[[], Setup] | OwnFit, plain: Plain) -> dict[str, str]:
    if plain.key is None:
        return {}
    values, _, same = estimate(build, plain.weights, validate=True)
    count = sum(f"est_{key}" in values for key in plain.logged)
    ratio = values.get(f"est_{plain.key}", math.nan) / plain.logged[plain.key]
    cell = f"{ratio:.2f}, {count} of {len(plain.logged)} keys" + ", CHANGED" * (not same)
    return {"With `validate=True`": cell}


def compare(name: str, build: Callable[[], Setup] | OwnFit) -> dict[str, str]:
    """Returns a set-up's row of the table, by column."""
    plain = run_plainly(build)
    cells = dict.fromkeys(HEADER[1:], "") | {"Fresh rows": f"{plain.error:.3g}"}
    if plain.seen is not None:
        cells["Training rows"] = f"{plain.seen:.3g}"
    for run, column in (with_no_argument, "Meaning"), (with_validation, HEADER[-1]):
        try:
            cells |= run(build, plain)
        except UnsupportedSetupError as error:
            print(f"{name}: {error}", file=sys.stderr)
            cells[column] = "refused"
    return cells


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
                print(name, *rows[name].values(), *said, sep=" | ", file=sys.stderr)
    table(HEADER, {name: list(cells.values()) for name, cells in rows.items()})
    close = sum(abs(float(cells["Ratio"] or "nan") - 1) <= CLOSE for cells in rows.values())
    print(f"\n{close} of {len(rows)} are within {CLOSE:.0%} of fresh rows. {', '.join(versions)}.")


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as folder:
        os.chdir(folder)  # Some libraries leave files behind.
        main(sys.argv[1:])
