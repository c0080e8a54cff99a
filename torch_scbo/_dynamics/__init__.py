"""Dynamics: from a swarm and its losses to the next swarm. They know tensors only."""
