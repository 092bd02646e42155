"""The `varmion` command: it parses, calls the public API and prints."""

from keras_varmion.cli.app import main

__all__ = ["main"]
