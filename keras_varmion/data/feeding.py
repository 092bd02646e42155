"""The tf.data pipeline. It feeds every backend, and is the only place that imports TensorFlow."""

import contextlib
import importlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from keras_varmion.allocator import keep_freed_memory
from keras_varmion.data.batches import Batches, Reads
from keras_varmion.data.dataset import Dataset
from keras_varmion.errors import DataError, whole_number

Chunks = Iterator[dict[str, Any]]


def pipeline(
    data: Dataset,
    model: Reads,
    batch_size: int = 32,
    *,
    shuffle: bool = True,
    nodes: Any = None,
    seed: int = 0,
    device: str | None = None,
) -> Any:
    """A `tf.data.Dataset` of (sensor readings, solutions) for `model.fit` and `model.evaluate`.

    Args:
        shuffle: a new order each epoch.
        nodes: the output nodes in the loss: their numbers in `model.points`, or how many to draw.
        device: where batches are prefetched to. By default the first GPU, under TensorFlow.
    """
    batch_size = whole_number("batch_size", batch_size, 1, DataError)
    batches = Batches(data, model, nodes, seed)
    epochs = itertools.count() if shuffle else itertools.repeat(None)
    tf, gpu = _tensorflow()
    dataset = _arranged(tf, batches, batch_size, lambda: batches.epoch(next(epochs)))
    dataset = dataset.apply(tf.data.experimental.assert_cardinality(-(-len(data) // batch_size)))
    return _prefetched(tf, dataset, device or gpu)


def endless(batches: Batches, batch_size: int, first: int | None) -> Any:
    """One epoch after another from the number `first`; for None, all in the samples' own order.

    A sample's own quadrature weights, if it has any, are the last component of its target.
    """
    tf, gpu = _tensorflow()

    def chunks(number: Any) -> Chunks:
        return batches.epoch(None if first is None else first + int(number))

    @tf.autograph.experimental.do_not_convert
    def epoch(number: Any) -> Any:
        return _arranged(tf, batches, batch_size, chunks, (number,), weighted=True)

    # `repeat` only tells Keras that there is no end.
    return _prefetched(tf, tf.data.Dataset.counter().flat_map(epoch).repeat(), gpu)


def _arranged(
    tf: Any,
    batches: Batches,
    batch_size: int,
    chunks: Callable[..., Chunks],
    args: Any = None,
    weighted: bool = False,
) -> Any:
    @tf.autograph.experimental.do_not_convert
    def arrange(batch: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        inputs = {
            key.removeprefix("input/"): v for key, v in batch.items() if key.startswith("input/")
        }
        targets = batch["solutions"]
        if batches.nodes is not None:
            inputs["nodes"] = tf.constant(batches.nodes, tf.int32)
        if "points" in batch:
            inputs["points"] = batch["points"]
            if weighted:
                targets = targets if targets.shape.rank == 3 else targets[..., None]
                targets = tf.concat([targets, batch["weights"][..., None]], axis=-1)
        return inputs, targets

    def generate(*given: Any) -> Chunks:
        for chunk in chunks(*given):
            keep_freed_memory()  # TensorFlow undoes it when it starts a generator
            yield chunk

    signature = {
        k: tf.TensorSpec((None, *v.shape[1:]), tf.float32) for k, v in batches.example.items()
    }
    dataset = tf.data.Dataset.from_generator(generate, args=args, output_signature=signature)
    return dataset.rebatch(batch_size).map(arrange)


def _prefetched(tf: Any, dataset: Any, device: str | None) -> Any:
    if device:
        return dataset.apply(tf.data.experimental.prefetch_to_device(device, 2))
    return dataset.prefetch(4)


def _tensorflow() -> tuple[Any, str | None]:
    """TensorFlow, kept from taking a GPU's memory, and the GPU that it should feed, if any."""
    import keras

    backend = keras.backend.backend()
    if backend == "torch":
        with contextlib.suppress(ImportError):
            importlib.import_module("triton")  # importing it after TensorFlow can crash
    import tensorflow as tf

    gpus = tf.config.get_visible_devices("GPU")
    with contextlib.suppress(RuntimeError):  # the devices are in use, so their settings stand
        if gpus and backend != "tensorflow":
            tf.config.set_visible_devices([], "GPU")
        else:
            for gpu in gpus:
                tf.config.experimental.set_memory_growth(gpu, True)
    return tf, "/GPU:0" if gpus and backend == "tensorflow" else None
