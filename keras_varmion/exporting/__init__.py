"""A model as an ONNX file, which runs without Python or Keras."""

from keras_varmion.exporting.writing import Exported, export, require_exportable

__all__ = ["Exported", "export", "require_exportable"]
