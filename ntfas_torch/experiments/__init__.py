"""Monte Carlo comparisons: the sweep, its stored scores, tables and figures."""
