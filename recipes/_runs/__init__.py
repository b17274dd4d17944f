"""A training run's folder, results and plots."""
