"""The methods. Each keeps its defaults, first swarm, move, spread and saved tensors to itself."""
