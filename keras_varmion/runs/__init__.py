"""Whole jobs: from a name or a file to a trained model and its report."""

from keras_varmion.runs.choice import recommend
from keras_varmion.runs.plan import Plan
from keras_varmion.runs.reproduction import TABLES, reproduce
from keras_varmion.runs.running import run
from keras_varmion.runs.study import Study
from keras_varmion.runs.tuning import tune

__all__ = ["TABLES", "Plan", "Study", "recommend", "reproduce", "run", "tune"]
