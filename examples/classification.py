"""A classifier with Adam and dropout, trained on 400 of scikit-learn's handwritten digits."""

import lightning as L
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split
from torchmetrics.classification import MulticlassAccuracy

from torch_gen_est import GeneralizationEstimator


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Flatten(), nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.3), nn.Linear(128, 10)
        )

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        images, labels = batch
        return F.cross_entropy(self.net(images), labels)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


L.seed_everything(0)
digits = load_digits()
rows = TensorDataset(torch.tensor(digits.images).float() / 16, torch.tensor(digits.target))
train, test = random_split(rows, [400, len(rows) - 400])

accuracy = MulticlassAccuracy(10, average="micro")
estimator = GeneralizationEstimator(metrics={"accuracy": accuracy}, restore_best=True)
trainer = L.Trainer(
    max_epochs=100,
    callbacks=[estimator, EarlyStopping("est_test_error", patience=10)],
    default_root_dir="out/classification",
    log_every_n_steps=8,
)
model = Classifier()
trainer.fit(model, DataLoader(train, batch_size=50, shuffle=True))

best = estimator.history["step"].index(estimator.best_step)
images, labels = rows[test.indices]
print(f"Estimated accuracy: {estimator.history['est_test_accuracy'][best]:.3f}")
print(f"True accuracy: {accuracy(model.eval().net(images), labels):.3f}")
