"""Reproduce the simulations of Han and Imaizumi (arXiv 2505.04898)."""
