"""The terms and floors of a model's error, and advice from them."""
