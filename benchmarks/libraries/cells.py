"""scvi-tools, through ``model.train``, on made-up counts of genes in cells."""

from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from benchmarks.libraries.common import (
    BATCH,
    FRESH,
    ROWS,
    Fitted,
    OwnFit,
    Setups,
    optional,
    validation,
)

with optional("sparse"):
    from scvi import settings
    from scvi.dataloaders import AnnDataLoader
    from scvi.model import SCVI

GENES = 60


def cells(rows: np.ndarray) -> AnnData:
    random = np.random.default_rng(0)
    rates = np.exp(0.5 * random.normal(size=(ROWS + FRESH, 3)) @ random.normal(size=(3, GENES)))
    data = AnnData(random.poisson(rates).astype(np.float32)[rows])
    data.obs["batch"] = (rows % 2).astype(str)
    return data


def fit(
    warm_up: int | None, likelihood: str, rows: np.ndarray, batch_size: int, **options: Any
) -> Fitted:
    settings.seed = 0  # Without it, the library orders the rows by a generator that has no seed.
    data = cells(rows)
    SCVI.setup_anndata(data, batch_key="batch")
    model = SCVI(data, dropout_rate=0.0, gene_likelihood=likelihood)
    plan = {"lr": 2e-2, "n_epochs_kl_warmup": warm_up}
    del options["logger"]  # The library reads its history from a logger of its own.
    model.train(30, train_size=1.0, batch_size=batch_size, plan_kwargs=plan, **options)
    trainer = model.trainer

    def score(rows: np.ndarray) -> dict[str, float]:
        loader = AnnDataLoader(model.adata_manager.transfer_fields(cells(rows)), batch_size=BATCH)
        return validation(trainer, loader, "validation_loss")

    return Fitted(model.module, trainer.callbacks, score)


SETUPS: Setups = {
    "scVI, with its warm-up": OwnFit(partial(fit, 400, "zinb"), "elbo_validation"),
    "scVI, Poisson, no warm-up": OwnFit(partial(fit, None, "poisson"), "elbo_validation"),
}
