"""pytorch-tabular, through its low-level interface."""

from functools import partial

import pandas as pd
from pytorch_tabular import TabularModel, models
from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig

from benchmarks.libraries.common import BATCH, ROWS, Setup, Setups, tabular


def build(config: type, task: str, **options: object) -> Setup:
    x, y = tabular()
    numbers = [f"x{index}" for index in range(x.shape[1])]
    frame = pd.DataFrame(x, columns=numbers).assign(
        kind=(x[:, 2] > 0) + 2 * (x[:, 4] > 0), y=y if task == "regression" else (y > 0).astype(int)
    )
    model = TabularModel(
        data_config=DataConfig(["y"], continuous_cols=numbers, categorical_cols=["kind"]),
        model_config=config(task=task, learning_rate=3e-3, **options),
        optimizer_config=OptimizerConfig(),
        trainer_config=TrainerConfig(batch_size=BATCH, accelerator="cpu"),
        verbose=False,
        suppress_lightning_logger=True,
    )
    data = model.prepare_dataloader(frame[:ROWS], frame[ROWS:])
    module = model.prepare_model(data)
    return Setup(module, data.train_dataloader(), data.val_dataloader(), 8, "valid_loss")


SETUPS: Setups = {
    "category embedding, regression": partial(
        build, models.CategoryEmbeddingModelConfig, "regression", layers="32-16"
    ),
    "GANDALF, classes": partial(build, models.GANDALFConfig, "classification", gflu_stages=2),
    "FT-Transformer, classes": partial(
        build,
        models.FTTransformerConfig,
        "classification",
        input_embed_dim=8,
        num_heads=2,
        num_attn_blocks=1,
    ),
    "AutoInt, regression": partial(build, models.AutoIntConfig, "regression", num_attn_blocks=1),
}
