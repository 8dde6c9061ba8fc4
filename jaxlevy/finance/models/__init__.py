"""Models of a price, and the paths that they are simulated on."""
