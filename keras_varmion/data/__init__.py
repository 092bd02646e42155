"""Data sets: generation, storage, sensors, users' arrays and the tf.data pipeline."""

from keras_varmion.data.dataset import Dataset
from keras_varmion.data.feeding import pipeline
from keras_varmion.data.generation import combine, generate
from keras_varmion.data.results import write_results

__all__ = ["Dataset", "combine", "generate", "pipeline", "write_results"]
