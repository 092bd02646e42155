"""A transposed convolution of stride 1, in whichever form is fastest on a CPU."""

import keras
import numpy as np
from keras import ops

from keras_varmion.layers.base import Tensor

_WIDEST_BANDED = 32


def full_convolution(image: Tensor, kernel: Tensor) -> Tensor:
    """`image` (B, rows, columns, channels) by `kernel` (n, n, filters, channels)."""
    if image.shape[3] == 1 and image.shape[2] <= _WIDEST_BANDED:
        return _banded(image[..., 0], kernel[..., 0])
    if keras.backend.backend() == "tensorflow":  # JAX's is slow, and PyTorch's can shift the result
        return ops.conv_transpose(image, kernel, data_format="channels_last")
    margin = (kernel.shape[0] - 1,) * 2
    padded = ops.pad(image, ((0, 0), margin, margin, (0, 0)))
    flipped = ops.transpose(ops.flip(kernel, (0, 1)), (0, 1, 3, 2))
    return ops.conv(padded, flipped, data_format="channels_last")


def _banded(image: Tensor, kernel: Tensor) -> Tensor:
    """One channel leaves a convolution nothing to vectorize, so whole rows meet a banded matrix."""
    (_, rows, columns), (n, _, filters) = image.shape, kernel.shape
    shifts = np.stack([np.eye(columns, columns + n - 1, j, dtype="float32") for j in range(n)])
    bands = ops.einsum("jcv,ijf->icvf", ops.convert_to_tensor(shifts, kernel.dtype), kernel)
    windows = ops.concatenate(
        [ops.pad(image, ((0, 0), (i, n - 1 - i), (0, 0))) for i in range(n)], -1
    )
    product = ops.matmul(
        ops.reshape(windows, (-1, n * columns)), ops.reshape(bands, (n * columns, -1))
    )
    return ops.reshape(product, (-1, rows + n - 1, columns + n - 1, filters))
