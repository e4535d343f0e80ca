"""Monte Carlo runs, their tables and figures, and the benchmark."""
