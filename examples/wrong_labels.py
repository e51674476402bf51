"""cleanlab finds wrong labels from the held-out predictions of one fit.

Needs ``pip install cleanlab``.
"""

import lightning as L
import torch
import torch.nn.functional as F
from cleanlab.filter import find_label_issues
from sklearn import datasets
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_gen_est import GeneralizationEstimator

pixels, digits = datasets.load_digits(return_X_y=True)
x, labels = torch.tensor(pixels[:600]).float() / 16, torch.tensor(digits[:600])
labels[::20] = (labels[::20] + 1) % 10  # One label in twenty is wrong.


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.01)


L.seed_everything(0, verbose=False)
estimator = GeneralizationEstimator(restore_best=True)
loader = DataLoader(TensorDataset(x, labels), 60, shuffle=True)
L.Trainer(max_epochs=15, callbacks=[estimator], barebones=True).fit(Classifier(), loader)

rows = estimator.out_of_sample()
suspect = find_label_issues(rows.target.numpy(), rows.probabilities.numpy(), n_jobs=1)
print(f"cleanlab suspects {suspect.sum()} labels, of which {suspect[::20].sum()} of the 30 wrong")
