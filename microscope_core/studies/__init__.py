"""Monte Carlo comparisons of methods."""
