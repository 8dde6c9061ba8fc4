"""Monte Carlo and multilevel estimates."""
