"""torch-geometric, on random graphs. It brings layers and loaders; the module is the usual one."""

from functools import partial

import lightning as L
import torch
import torch.nn.functional as F
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GAT, GCN, GIN, MLP, global_mean_pool
from torch_geometric.utils import erdos_renyi_graph

from benchmarks.libraries.common import BATCH, FRESH, ROWS, Setup, Setups


class GraphModule(L.LightningModule):
    def __init__(self, kind: type, task: str, **options: object) -> None:
        super().__init__()
        self.gnn, self.task = kind(4, 16, num_layers=2, **options), task
        self.head = MLP([16, 16, 1 if task == "value" else 2], norm=None)

    def loss(self, graphs: Data) -> torch.Tensor:
        nodes = self.gnn(graphs.x, graphs.edge_index)
        output = self.head(nodes if self.task == "nodes" else global_mean_pool(nodes, graphs.batch))
        if self.task == "value":
            return F.mse_loss(output[:, 0], graphs.y)
        return F.cross_entropy(output, graphs.y)

    def training_step(self, graphs: Data, batch_idx: int) -> torch.Tensor:
        return self.loss(graphs)

    def validation_step(self, graphs: Data, batch_idx: int) -> None:
        self.log("val_loss", self.loss(graphs), batch_size=graphs.num_graphs)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-2)


def graph(task: str) -> Data:
    size = int(torch.randint(6, 16, ()))
    x, edges = torch.randn(size, 4), erdos_renyi_graph(size, 0.3)
    near = x[:, 0].index_add(0, edges[1], x[edges[0], 1])
    y = near + torch.randn(size) if task == "nodes" else near.mean() + 0.5 * torch.randn(1)
    return Data(x, edges, y=y if task == "value" else (y > 0).long())


def build(kind: type, task: str, **options: object) -> Setup:
    graphs = [graph(task) for _ in range(ROWS + FRESH)]
    train, fresh = DataLoader(graphs[:ROWS], BATCH, shuffle=True), DataLoader(graphs[ROWS:], BATCH)
    return Setup(GraphModule(kind, task, **options), train, fresh, 8, "val_loss")


SETUPS: Setups = {
    "GIN with batch norm, graph classes": partial(build, GIN, "class", norm="batch_norm"),
    "GCN, graph regression": partial(build, GCN, "value"),
    "GAT with dropout, node classes": partial(build, GAT, "nodes", dropout=0.2),
}
