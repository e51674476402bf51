"""Optuna prunes on the estimate, and cleanlab finds wrong labels, with no validation rows.

Needs ``pip install optuna optuna-integration cleanlab``.
"""

import lightning as L
import optuna
import torch
import torch.nn.functional as F
from cleanlab.filter import find_label_issues
from optuna_integration import PyTorchLightningPruningCallback
from sklearn import datasets
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_gen_est import GeneralizationEstimator

pixels, digits = datasets.load_digits(return_X_y=True)
x, labels = torch.tensor(pixels[:600]).float() / 16, torch.tensor(digits[:600])
labels[::20] = (labels[::20] + 1) % 10  # One label in twenty is wrong.


class Classifier(L.LightningModule):
    def __init__(self, lr: float) -> None:
        super().__init__()
        self.net, self.lr = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)), lr

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.lr)


def fit(lr: float, *callbacks: L.Callback) -> GeneralizationEstimator:
    L.seed_everything(0, verbose=False)
    estimator = GeneralizationEstimator(restore_best=True)
    L.Trainer(max_epochs=15, callbacks=[estimator, *callbacks], barebones=True).fit(
        Classifier(lr), DataLoader(TensorDataset(x, labels), 60, shuffle=True)
    )
    return estimator


def objective(trial: optuna.Trial) -> float:
    lr = trial.suggest_float("lr", 1e-4, 1e-1, log=True)
    estimator = fit(lr, PyTorchLightningPruningCallback(trial, "est_test_error"))
    return min(estimator.history["est_test_error"])


study = optuna.create_study(
    sampler=optuna.samplers.TPESampler(seed=0), pruner=optuna.pruners.MedianPruner(2, 3)
)
study.optimize(objective, n_trials=8)
pruned = sum(trial.state == optuna.trial.TrialState.PRUNED for trial in study.trials)
print(f"Pruned {pruned} of 8 trials. Best rate: {study.best_params['lr']:.4f}")

rows = fit(study.best_params["lr"]).out_of_sample()
suspect = find_label_issues(rows.target.numpy(), rows.probabilities.numpy(), n_jobs=1)
print(f"cleanlab suspects {suspect.sum()} labels, of which {suspect[::20].sum()} of the 30 wrong")
