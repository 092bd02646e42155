"""Meshes, many-query assembly, and linear and Newton solves. Nothing here imports Keras."""

from keras_varmion.fem.mesh import Mesh

__all__ = ["Mesh"]
