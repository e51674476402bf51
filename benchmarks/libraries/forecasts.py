"""pytorch-forecasting, on short seasonal series that give one window each, so none overlap."""

from functools import partial

import numpy as np
import pandas as pd
from pytorch_forecasting import (
    DeepAR,
    NBeats,
    NHiTS,
    TemporalFusionTransformer,
    TimeSeriesDataSet,
)
from pytorch_forecasting.data import NaNLabelEncoder

from benchmarks.libraries.common import BATCH, Setup, Setups

PAST, FUTURE = 12, 3
SERIES, FRESH_SERIES = 300, 1000  # The library takes a millisecond to read a window.


def frame(count: int, seed: int) -> pd.DataFrame:
    random, time = np.random.default_rng(seed), np.arange(PAST + FUTURE)
    value = np.sin(time + random.uniform(0, 7, (count, 1))) + random.normal(size=(count, 1))
    value += 0.3 * random.normal(size=value.shape)
    series = np.arange(count).astype(str).repeat(len(time))
    return pd.DataFrame({"series": series, "time": np.tile(time, count), "value": value.ravel()})


def build(kind: type, **options: object) -> Setup:
    train = TimeSeriesDataSet(
        frame(SERIES, 0),
        time_idx="time",
        target="value",
        group_ids=["series"],
        categorical_encoders={"series": NaNLabelEncoder(add_nan=True)},
        max_encoder_length=PAST,
        max_prediction_length=FUTURE,
        time_varying_unknown_reals=["value"],
    )
    fresh = TimeSeriesDataSet.from_dataset(train, frame(FRESH_SERIES, 1))
    module = kind.from_dataset(train, learning_rate=1e-2, **options)
    loaders = train.to_dataloader(True, BATCH), fresh.to_dataloader(False, BATCH)
    return Setup(module, *loaders, 6, "val_loss")


SETUPS: Setups = {
    "N-BEATS": partial(build, NBeats, widths=[16, 32]),
    "N-HiTS": partial(build, NHiTS, hidden_size=16),
    "DeepAR": partial(build, DeepAR, hidden_size=16, rnn_layers=1),
    "temporal fusion transformer": partial(build, TemporalFusionTransformer, hidden_size=8),
}
