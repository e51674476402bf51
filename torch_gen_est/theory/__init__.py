"""Predict a whole training run with no data, after Han and Imaizumi (arXiv 2505.04898)."""

from torch_gen_est.theory.descent import DivergenceError
from torch_gen_est.theory.evolution import state_evolution
from torch_gen_est.theory.models import DataModel, gaussian_mlp, multi_index, single_index
from torch_gen_est.theory.population import population_descent
from torch_gen_est.theory.results import LearnedFunction, StateEvolution, Trajectory

__all__ = [
    "DataModel",
    "DivergenceError",
    "LearnedFunction",
    "StateEvolution",
    "Trajectory",
    "gaussian_mlp",
    "multi_index",
    "population_descent",
    "single_index",
    "state_evolution",
]
