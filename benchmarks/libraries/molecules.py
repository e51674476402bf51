"""chemprop, on the NCI molecules that come with RDKit, and computed properties plus noise."""

from functools import cache, partial
from pathlib import Path

import numpy as np
from rdkit import Chem, RDConfig, RDLogger
from rdkit.Chem import Descriptors

from benchmarks.libraries.common import BATCH, FRESH, ROWS, Setup, Setups, optional

with optional("cuik_molmaker"):
    from chemprop import data, models, nn

WIDTH = 32


@cache
def molecules() -> tuple[list[Chem.Mol], np.ndarray]:
    RDLogger.DisableLog("rdApp.*")
    lines = (Path(RDConfig.RDDataDir) / "NCI" / "first_5K.smi").read_text().splitlines()
    found = [Chem.MolFromSmiles(line.split()[0]) for line in lines]
    small = [molecule for molecule in found if molecule and molecule.GetNumAtoms() <= 20]
    random = np.random.default_rng(0)
    chosen = [small[index] for index in random.permutation(len(small))[: ROWS + FRESH]]
    properties = Descriptors.MolLogP, Descriptors.TPSA, Descriptors.MolMR
    y = np.array([[measure(molecule) for measure in properties] for molecule in chosen])
    return chosen, y + 0.4 * y.std(0) * random.normal(size=y.shape)


def build(head: type, tasks: int = 1, missing: float = 0.0, batch_norm: bool = False) -> Setup:
    found, y = molecules()
    y, binary = y[:, :tasks].copy(), head is nn.BinaryClassificationFFN
    y = (y > np.median(y)).astype(float) if binary else y
    y[np.random.default_rng(1).random(y.shape) < missing] = np.nan
    points = [data.MoleculeDatapoint(mol=mol, y=row) for mol, row in zip(found, y, strict=True)]
    train, fresh = data.MoleculeDataset(points[:ROWS]), data.MoleculeDataset(points[ROWS:])
    unscale = None
    if not binary:
        scaler = train.normalize_targets()
        fresh.normalize_targets(scaler)
        unscale = nn.UnscaleTransform.from_standard_scaler(scaler)
    train.cache = True
    predictor = head(n_tasks=tasks, input_dim=WIDTH, hidden_dim=WIDTH, output_transform=unscale)
    passing = nn.BondMessagePassing(d_h=WIDTH)
    module = models.MPNN(passing, nn.MeanAggregation(), predictor, batch_norm, max_lr=1e-2)
    loaders = (data.build_dataloader(rows, BATCH, shuffle=rows is train) for rows in (train, fresh))
    return Setup(module, *loaders, 8, "val_loss")


SETUPS: Setups = {
    "regression, scaled target": partial(build, nn.RegressionFFN, batch_norm=True),
    "three tasks, 30% missing": partial(build, nn.RegressionFFN, tasks=3, missing=0.3),
    "binary classification": partial(build, nn.BinaryClassificationFFN),
    "mean and variance": partial(build, nn.MveFFN),
}
