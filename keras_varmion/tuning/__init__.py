"""Models of a given size, and the search for the best of that size. `kv.tune` runs a study."""

from keras_varmion.tuning.counting import count
from keras_varmion.tuning.facts import Facts
from keras_varmion.tuning.matching import match
from keras_varmion.tuning.shapes import MATCHED
from keras_varmion.tuning.space import Space

__all__ = ["MATCHED", "Facts", "Space", "count", "match"]
