"""Directions of the inputs that no training sample takes.

Training says nothing about a first layer's weights along them, so they keep their random start, or
drift. Setting them to zero changes no training prediction, and keeps new inputs from meeting noise.
"""

from typing import Any

import keras
import numpy as np

from keras_varmion.arrays import Array
from keras_varmion.data.batches import Batches
from keras_varmion.layers import LinearBranch, MLPBranch, Rescale
from keras_varmion.models import OperatorModel

_FIXED = (keras.layers.InputLayer, keras.layers.Concatenate, Rescale)
_ROUNDING = 1e-13  # of the largest variance: the square of single precision's noise
_WIDEST = 2048


def unseen_directions(model: OperatorModel, batches: Batches) -> list[tuple[Any, Array]]:
    """Each first dense kernel that has such directions, with an orthonormal basis of them."""
    kernels, tensors = [], []
    for layer in model.branch.layers:
        if isinstance(layer, LinearBranch | MLPBranch) and _is_reading(layer.input):
            kernel = (layer if isinstance(layer, LinearBranch) else layer.dense[0]).kernel
            if kernel.shape[0] <= _WIDEST:
                kernels.append(kernel)
                tensors.append(layer.input)
    if not kernels:
        return []
    scaled = keras.Model(model.branch.inputs, {str(i): tensor for i, tensor in enumerate(tensors)})
    grams = [np.zeros((kernel.shape[0],) * 2) for kernel in kernels]
    for chunk in batches.epoch(None):
        outputs = scaled([chunk[f"input/{name}"] for name in model.sensors])
        for i, gram in enumerate(grams):
            values = keras.ops.convert_to_numpy(outputs[str(i)]).astype(float)
            gram += values.T @ values
    bases = [
        vectors[:, sizes < _ROUNDING * sizes[-1]] for sizes, vectors in map(np.linalg.eigh, grams)
    ]
    return [(kernel, basis) for kernel, basis in zip(kernels, bases, strict=True) if basis.size]


def clear(directions: list[tuple[Any, Array]]) -> None:
    for kernel, basis in directions:
        weights = kernel.numpy()
        kernel.assign(weights - basis @ (basis.T @ weights))


def _is_reading(tensor: Any) -> bool:
    source = tensor._keras_history.operation
    if isinstance(source, keras.layers.InputLayer):
        return True
    return isinstance(source, _FIXED) and all(map(_is_reading, keras.tree.flatten(source.input)))
