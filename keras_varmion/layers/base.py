"""What every layer here shares: its constructor's arguments are its configuration."""

from typing import Any

import keras

register = keras.saving.register_keras_serializable(package="keras_varmion")


class ConfiguredLayer(keras.layers.Layer):
    """A layer whose `settings`, given to `__init__`, are saved with it."""

    def __init__(self, settings: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._setting_names = tuple(settings)
        for name, value in settings.items():
            setattr(self, name, value)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            **{name: getattr(self, name) for name in self._setting_names},
        }


Shape = tuple[Any, ...]
Tensor = Any
