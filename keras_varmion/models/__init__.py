"""The operator model, and the architectures assembled from the layers."""

from keras_varmion.models.building import ARCHITECTURES, build
from keras_varmion.models.loading import load
from keras_varmion.models.operator import OperatorModel

__all__ = ["ARCHITECTURES", "OperatorModel", "build", "load"]
