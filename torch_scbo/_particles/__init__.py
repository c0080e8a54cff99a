"""Where particles are: parameters as one vector, bounds, pairs, and the ranks that hold them."""
