"""The samplewise method on larger nets, beside Adam, polystep and the default method."""
