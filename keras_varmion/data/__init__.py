"""Data sets: generation, storage, sensors, users' arrays and files, and the tf.data pipeline."""

from keras_varmion.data.dataset import Dataset
from keras_varmion.data.feeding import pipeline
from keras_varmion.data.generation import combine, generate
from keras_varmion.data.importing import import_data
from keras_varmion.data.predicting import answer, panels
from keras_varmion.data.queries import read_query
from keras_varmion.data.results import write_results
from keras_varmion.data.sources import read_points

__all__ = [
    "Dataset",
    "answer",
    "combine",
    "generate",
    "import_data",
    "panels",
    "pipeline",
    "read_points",
    "read_query",
    "write_results",
]
