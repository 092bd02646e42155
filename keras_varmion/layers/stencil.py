"""A small network that every place in the domain shares, reading what lies around that place."""

from typing import Any

from keras import ops

from keras_varmion.layers.base import ConfiguredLayer, Shape, Tensor, register

LIMIT = 9.0  # on |log g|
CONTRAST = 12.0  # of log g in one sample: more could fail to factorize in single precision


@register
class StencilBranch(ConfiguredLayer):
    """Readings (B, k) to a positive g (B, groups): log g is linear in a stencil, plus a network.

    Each of a group's `features` is a weighted sum of `taps` readings. Assign those (`indices`,
    `shares`), which groups lie on the `boundary`, and the start of `slopes` and `boundary_level`.

    Args:
        width: of the network's two hidden layers. It starts at zero.
        local: each group also has a learned embedding. With many groups, that overfits.
    """

    def __init__(
        self,
        groups: int,
        features: int,
        taps: int,
        width: int = 32,
        local: bool = True,
        **kwargs: Any,
    ) -> None:
        settings = {
            "groups": groups,
            "features": features,
            "taps": taps,
            "width": width,
            "local": local,
        }
        super().__init__(settings, **kwargs)

    def build(self, input_shape: Shape) -> None:
        def weight(name: str, *shape: int, start: str = "zeros", trainable: bool = True) -> Any:
            return self.add_weight(shape, start, trainable=trainable, name=name)

        stencils = (self.taps, self.groups, self.features)
        self.indices = weight("indices", *stencils, trainable=False)
        self.shares = weight("shares", *stencils, trainable=False)
        self.boundary = weight("boundary", self.groups, 1, trainable=False)
        self.first = weight("first", self.features, self.width, start="glorot_normal")
        self.second = weight("second", self.width, self.width, start="glorot_normal")
        self.first_bias, self.second_bias = (
            weight("first_bias", self.width),
            weight("second_bias", self.width),
        )
        self.boundary_bias = weight("boundary_bias", self.width)
        self.embedding = weight("embedding", self.groups, self.width) if self.local else None
        self.last, self.slopes = weight("last", self.width, 1), weight("slopes", self.features, 1)
        self.levels = weight("levels", self.groups, 1)
        self.level, self.boundary_level = weight("level", 1), weight("boundary_level", 1)

    def call(self, readings: Tensor) -> Tensor:
        columns, indices = ops.transpose(readings), ops.cast(self.indices, "int32")
        stencils = sum(
            ops.take(columns, indices[tap], axis=0) * ops.expand_dims(self.shares[tap], -1)
            for tap in range(self.taps)
        )
        stencils = ops.reshape(ops.transpose(stencils, (2, 0, 1)), (-1, self.features))
        # The fixed factors set how fast each kind of weight learns, beside the others.
        bias = self.first_bias + self.boundary * self.boundary_bias
        bias = bias if self.embedding is None else bias + 3.0 * self.embedding
        level = (
            self.level
            + self.boundary * self.boundary_level
            + (0.1 + 3.0 * self.boundary) * self.levels
        )
        hidden = ops.reshape(ops.matmul(stencils, self.first), (-1, self.groups, self.width)) + bias
        hidden = ops.reshape(ops.silu(hidden), (-1, self.width))
        hidden = ops.silu(ops.matmul(hidden, self.second) + self.second_bias)
        logs = ops.matmul(hidden, self.last) + ops.matmul(stencils, self.slopes)
        logs = ops.clip(ops.reshape(logs, (-1, self.groups)) + level[:, 0], -LIMIT, LIMIT)
        return ops.exp(ops.maximum(logs, ops.max(logs, axis=1, keepdims=True) - CONTRAST))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], self.groups
