"""darts, through ``model.fit``, on short series that give one window each, so none overlap."""

from functools import partial
from typing import Any

import numpy as np
from darts import TimeSeries
from darts.models import NBEATSModel, TiDEModel
from darts.utils.data import SequentialTorchTrainingDataset
from darts.utils.likelihood_models import QuantileRegression
from torch.utils.data import DataLoader
from torchmetrics import MeanAbsoluteError

from benchmarks.libraries.common import BATCH, Fitted, OwnFit, Setups, seasonal, validation

PAST, FUTURE = 12, 3


def series(rows: np.ndarray) -> list[TimeSeries]:
    return [TimeSeries.from_values(row) for row in seasonal(PAST + FUTURE)[rows]]


def n_beats(**options: Any) -> NBEATSModel:
    sizes = {"num_stacks": 2, "num_layers": 2, "layer_widths": 64}
    return NBEATSModel(PAST, FUTURE, torch_metrics=MeanAbsoluteError(), **sizes, **options)


def tide(**options: Any) -> TiDEModel:
    likelihood = QuantileRegression([0.1, 0.5, 0.9])
    return TiDEModel(PAST, FUTURE, likelihood=likelihood, **options)


def fit(make: Any, rows: np.ndarray, batch_size: int, **options: Any) -> Fitted:
    model = make(
        batch_size=batch_size,
        n_epochs=20,
        optimizer_kwargs={"lr": 5e-3},
        random_state=0,
        pl_trainer_kwargs=options,
    )
    trainer = model.fit(series(rows)).trainer
    collate = trainer.train_dataloader.collate_fn

    def score(rows: np.ndarray) -> dict[str, float]:
        windows = SequentialTorchTrainingDataset(
            series(rows), input_chunk_length=PAST, output_chunk_length=FUTURE
        )
        return validation(trainer, DataLoader(windows, BATCH, collate_fn=collate), "val_loss")

    return Fitted(model.model, trainer.callbacks, score)


SETUPS: Setups = {
    "N-BEATS, with a metric": OwnFit(partial(fit, n_beats), "val_loss"),
    "TiDE, quantiles": OwnFit(partial(fit, tide), "val_loss"),
}
