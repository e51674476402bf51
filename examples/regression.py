"""A tabular regression that trains on every row, and finds the rows it predicts worst."""

import lightning as L
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import R2Score

from torch_gen_est import GeneralizationEstimator


class Regressor(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 1))

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        x, y = batch
        return F.mse_loss(self.net(x).squeeze(1), y)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.02, momentum=0.9)


L.seed_everything(0)
x, y = (torch.tensor(scale(part)).float() for part in load_diabetes(return_X_y=True))

estimator = GeneralizationEstimator(metrics={"r2": R2Score()}, restore_best=True)
trainer = L.Trainer(
    max_epochs=200,
    callbacks=[estimator, EarlyStopping("est_test_error", patience=10)],
    default_root_dir="out/regression",
    log_every_n_steps=7,
)
trainer.fit(Regressor(), DataLoader(TensorDataset(x, y), batch_size=64, shuffle=True))

best = estimator.history["step"].index(estimator.best_step)
print(f"Best step: {estimator.best_step}")
print(f"Estimated test R2: {estimator.history['est_test_r2'][best]:.2f}")
rows = estimator.out_of_sample()
for row in rows.loss.topk(3).indices.tolist():
    print(f"Row {row} is {y[row]:+.1f}, but without it the model says {rows.prediction[row]:+.1f}")
