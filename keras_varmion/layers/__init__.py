"""Branches, trunks and combiners, in `keras.ops` only. Each works alone in any Keras model."""

from keras_varmion.layers.combiners import Hadamard, InnerProduct, MatVec, Rescale, Sum
from keras_varmion.layers.dense import ConstantLoad, LinearBranch, MLPBranch
from keras_varmion.layers.matrix import MatrixBranch
from keras_varmion.layers.trunks import MLPTrunk, PODTrunk, RBFTrunk

__all__ = [
    "ConstantLoad",
    "Hadamard",
    "InnerProduct",
    "LinearBranch",
    "MLPBranch",
    "MLPTrunk",
    "MatVec",
    "MatrixBranch",
    "PODTrunk",
    "RBFTrunk",
    "Rescale",
    "Sum",
]
