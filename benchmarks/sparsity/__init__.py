"""Sparse models: what annealing μ buys, and how far `sparsify` goes."""
