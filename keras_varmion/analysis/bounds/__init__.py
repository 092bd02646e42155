"""A calibrated bound on each prediction's error, and a flag for strange inputs."""
