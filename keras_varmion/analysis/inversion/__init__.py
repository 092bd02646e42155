"""A model's inputs from readings of its solution."""
