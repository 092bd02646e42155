"""Branches, trunks and combiners, in `keras.ops` only. Each works alone in any Keras model."""

from keras_varmion.layers.combiners import Hadamard, InnerProduct, LeadingOne, MatVec, Rescale, Sum
from keras_varmion.layers.dense import ConstantLoad, LinearBranch, MLPBranch
from keras_varmion.layers.matrix import MatrixBranch
from keras_varmion.layers.solves import GalerkinBranch
from keras_varmion.layers.trunks import MLPTrunk, PODTrunk, RBFTrunk

__all__ = [
    "ConstantLoad",
    "GalerkinBranch",
    "Hadamard",
    "InnerProduct",
    "LeadingOne",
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
