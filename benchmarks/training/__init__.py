"""Final quality on training tasks, beside gradient-free peers and Adam."""
