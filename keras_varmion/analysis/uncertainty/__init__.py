"""Monte Carlo through a model."""
