"""gluonts, through ``estimator.train_model``. Its loader is an endless stream of sampled windows.

Each series gives one window, its last, so none overlap.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from gluonts.dataset.common import ListDataset
from gluonts.torch import DeepAREstimator, SimpleFeedForwardEstimator
from gluonts.transform import ValidationSplitSampler

from benchmarks.libraries.common import Fitted, OwnFit, Setups, seasonal, validation

PAST, FUTURE = 12, 3


def series(rows: np.ndarray) -> Any:
    start = pd.Period("2020-01-01", "D")
    return ListDataset([{"start": start, "target": y} for y in seasonal(PAST + FUTURE)[rows]], "D")


def fit(make: Any, rows: np.ndarray, batch_size: int, **options: Any) -> Fitted:
    estimator = make(
        prediction_length=FUTURE,
        lr=1e-2,
        batch_size=batch_size,
        num_batches_per_epoch=len(rows) // batch_size,
        train_sampler=ValidationSplitSampler(min_future=FUTURE),
        # The library always adds a checkpoint callback.
        trainer_kwargs={**options, "max_epochs": 24, "enable_checkpointing": True},
    )
    transformation, module, trainer, _ = estimator.train_model(series(rows), cache_data=True)

    def score(rows: np.ndarray) -> dict[str, float]:
        windows = transformation.apply(series(rows), is_train=True)
        loader = estimator.create_validation_data_loader(windows, module)
        return validation(trainer, loader, "val_loss")

    return Fitted(module, trainer.callbacks, score)


feed_forward = partial(SimpleFeedForwardEstimator, context_length=PAST, hidden_dimensions=[64, 16])
deep_ar = partial(DeepAREstimator, "D", context_length=6, lags_seq=[1, 2, 3, 6], num_layers=1)

SETUPS: Setups = {
    "feed-forward": OwnFit(partial(fit, feed_forward), "val_loss"),
    "DeepAR": OwnFit(partial(fit, deep_ar), "val_loss"),
}
