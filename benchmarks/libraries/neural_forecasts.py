"""neuralforecast, through ``NeuralForecast.fit``. A row is a series, which the step cuts up.

The library's validation scores the end of each series, and only if ``val_size`` keeps that end out
of training. Ray serves only its tuning, so need not be there.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytorch_lightning

from benchmarks.libraries.common import (
    BATCH,
    Fitted,
    OwnFit,
    Setups,
    mean_step,
    optional,
    seasonal,
    validation,
)

with optional("ray", "ray.tune.integration.pytorch_lightning", "ray.tune.search.basic_variant"):
    from neuralforecast import NeuralForecast
    from neuralforecast.losses.pytorch import MQLoss
    from neuralforecast.models import MLP, NHITS
    from neuralforecast.tsdataset import TimeSeriesDataset, TimeSeriesLoader

PAST, FUTURE = 12, 3
LENGTH = PAST + 2 * FUTURE


def frame(rows: np.ndarray) -> pd.DataFrame:
    time, values = np.tile(np.arange(LENGTH), len(rows)), seasonal(LENGTH)[rows].ravel()
    return pd.DataFrame({"unique_id": rows.repeat(LENGTH), "ds": time, "y": values})


def perceptron(**options: Any) -> MLP:
    return MLP(FUTURE, PAST, hidden_size=64, **options)


def n_hits(**options: Any) -> NHITS:
    loss = MQLoss(level=[80])
    return NHITS(FUTURE, PAST, loss=loss, mlp_units=3 * [[32, 32]], scaler_type="robust", **options)


def fit(make: Any, rows: np.ndarray, batch_size: int, **options: Any) -> Fitted:
    model = make(
        max_steps=150, learning_rate=1e-2, batch_size=batch_size, windows_batch_size=128, **options
    )
    forecast = NeuralForecast([model], freq=1)
    forecast.fit(frame(rows), val_size=FUTURE)
    module = forecast.models[0]

    def score(rows: np.ndarray) -> dict[str, float]:
        loader = TimeSeriesLoader(TimeSeriesDataset.from_df(frame(rows))[0], batch_size=BATCH)
        trainer = pytorch_lightning.Trainer(**{**options, "callbacks": []})
        trainer.strategy.connect(module)
        return validation(trainer, loader) | mean_step(module, loader, 0)

    return Fitted(module, module.trainer_kwargs["callbacks"], score)


SETUPS: Setups = {
    "MLP": OwnFit(partial(fit, perceptron), "ptl/val_loss"),
    "N-HiTS, quantiles": OwnFit(partial(fit, n_hits), "ptl/val_loss"),
}
