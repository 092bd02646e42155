"""What several commands share."""

import os
from importlib.util import find_spec
from typing import Literal, get_args

from keras_varmion.errors import VarmionError, unknown

Backend = Literal["tensorflow", "jax", "torch"]


def use_backend(backend: Backend | None) -> None:
    """Choose Keras's backend, before it is imported: the flag, or else KERAS_BACKEND."""
    name = backend or os.environ.get("KERAS_BACKEND")
    if not name:
        return
    if name not in get_args(Backend):
        raise VarmionError(unknown("backend", name, get_args(Backend)))
    if find_spec(name) is None:
        raise VarmionError(
            f'The backend {name} is not installed. In the checkout, run: pip install ".[{name}]"'
        )
    os.environ["KERAS_BACKEND"] = name
