"""Reading users' files of values: arrays, tables, and meshes with point data."""

from keras_varmion.data.sources.opening import checked_source, open_source, read_points
from keras_varmion.data.sources.source import Hints, Source

__all__ = ["Hints", "Source", "checked_source", "open_source", "read_points"]
