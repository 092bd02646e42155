"""More training samples without more solves, from the symmetries of a problem on the square."""

import math
from collections.abc import Sequence

import numpy as np

from keras_varmion.data import Dataset

_IMAGES = {
    "x": lambda nodes: nodes[:, ::-1],
    "y": lambda nodes: nodes[::-1],
    "diagonal": lambda nodes: nodes.T,
    "antidiagonal": lambda nodes: nodes[::-1, ::-1].T,
}


def mirrored(data: Dataset, mirrors: Sequence[str]) -> Dataset:
    """The samples, on a square grid, with their images in each mirror and in all combinations."""
    side = math.isqrt(len(data.points))
    images = [np.arange(side * side).reshape(side, side)]
    for mirror in mirrors:
        images += [_IMAGES[mirror](nodes) for nodes in images]
    arrays = map(np.asarray, (*data.inputs.values(), data.solutions))
    columns = [np.concatenate([values[:, at.ravel()] for at in images]) for values in arrays]
    return Dataset(data.layout, dict(zip(data.layout.shapes(), columns, strict=True)))
