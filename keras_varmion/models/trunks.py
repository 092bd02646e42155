"""Starting each kind of trunk from the data."""

import numpy as np

from keras_varmion.data.layout import Layout
from keras_varmion.layers import MLPTrunk, RBFTrunk
from keras_varmion.models.placement import unit_box
from keras_varmion.models.sensors import spacing, spread

# A Gaussian's first width, in spacings of the centres. Narrow ones fit smooth fields badly.
_OVERLAP = 2.3


def rbf(layout: Layout, units: int) -> RBFTrunk:
    """Centres on a regular grid if the domain is a square or a cube, else spread over its points."""
    corner, size = unit_box(layout)
    points = (layout.points - corner) / size
    dimension = points.shape[1]
    if (
        layout.mesh is not None
        and layout.mesh.measure > 0.999 * size**dimension
        or units > len(points)
        or units == 1
    ):
        return RBFTrunk(units, _OVERLAP / max(units ** (1 / dimension) - 1, 1))
    centres = points[spread(points, units)]
    return RBFTrunk(units, _OVERLAP * np.median(spacing(centres)), centres)


def mlp(layout: Layout, units: int) -> MLPTrunk:
    return MLPTrunk((100, 100, 100, 100, units))
