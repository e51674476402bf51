"""Choose a learning rate and a width by the estimate. The winner needs no refit."""

from itertools import product

import lightning as L
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping
from parts import Diabetes, Regressor

from torch_gen_est import GeneralizationEstimator

L.seed_everything(0)
data = Diabetes(train_rows=220, batch_size=55)
x_test, y_test = data.test.tensors

results = []
for lr, width in product([1e-4, 3e-3, 1e-1], [2, 64]):
    model = Regressor([10, width, 1], "relu", lr)
    L.seed_everything(0, verbose=False)  # The same batches give the same folds: a fair contest.
    estimator = GeneralizationEstimator(restore_best=True)
    L.Trainer(
        max_epochs=30,
        callbacks=[estimator, EarlyStopping("est_test_error", patience=5)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(model, data)
    truth = F.mse_loss(model(x_test), y_test).item()  # Only to show how the choice turned out.
    results.append((min(estimator.history["est_test_error"]), truth, lr, width))

print("estimate  true error  rate    width")
for estimate, truth, lr, width in sorted(results):
    print(f"{estimate:<9.3f} {truth:<11.3f} {lr:<7g} {width}")
print("Chosen: the first line. Its estimate, being the lowest of several, is a little optimistic.")
