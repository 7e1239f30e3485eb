"""Monte Carlo comparisons."""
