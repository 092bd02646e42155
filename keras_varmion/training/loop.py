"""Training a model by its recipe."""

import math
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_varmion import files
from keras_varmion.arrays import fingerprint
from keras_varmion.data.batches import Batches
from keras_varmion.data.dataset import Dataset
from keras_varmion.data.feeding import feed
from keras_varmion.errors import VarmionWarning
from keras_varmion.layers import GalerkinBranch, MatrixBranch, SPDBranch
from keras_varmion.models import OperatorModel
from keras_varmion.models.ranges import note_ranges
from keras_varmion.progress import progress
from keras_varmion.training.checkpoints import Checkpoint, History
from keras_varmion.training.evaluation import placed
from keras_varmion.training.losses import L2Loss
from keras_varmion.training.recipes import Recipe, recipe_for
from keras_varmion.training.soap import SOAP
from keras_varmion.training.spans import spans

_VALIDATION_BATCH = 128


def train(
    model: OperatorModel,
    data: Dataset,
    validation: Dataset | None = None,
    *,
    checkpoint: files.PathLike | None = None,
    seed: int = 0,
    verbose: bool = True,
    **settings: Any,
) -> History:
    """Train `model` in place, and keep the weights with the best validation loss.

    If the loss stops being finite, training ends there with a warning.

    Args:
        validation: without it, the training loss chooses the weights.
        checkpoint: a file written after each epoch. The same call again resumes from it.
        seed: for the order of the samples.
        settings: changes to the model's `Recipe`, such as `epochs=` or `learning_rate=`.
    """
    recipe = recipe_for(model, **settings)
    epochs = recipe.epochs_for(len(data))
    history = History()
    if epochs:
        trainer = _Trainer(model, data, validation, recipe, seed)
        path = None if checkpoint is None else Path(checkpoint)
        identity = "" if path is None else _identity(model, data, validation, recipe, seed)
        state = (
            trainer.resumed(Checkpoint.open(path, identity))
            if path and path.exists()
            else trainer.started(identity)
        )
        history = state.history
        try:
            with progress(f"Training {model.name}", epochs, len(history.loss), verbose) as bar:
                while len(history.loss) < epochs and not history.diverged:
                    note = trainer.epoch(state, epochs)
                    if path:
                        trainer.snapshot(state).save(path)
                    bar.advance(note=note)
        except KeyboardInterrupt:
            model.set_weights(state.best)
            raise
        model.set_weights(state.best)
    note_ranges(model.interface, data)
    if history.best_epoch:  # figures measured for the earlier weights no longer hold
        model.interface.card.clear()
    if history.diverged:
        warnings.warn(
            f"The loss became NaN or infinite in epoch {len(history.loss) + 1}, so training "
            f"stopped. The best weights, of epoch {history.best_epoch}, are kept. Try a lower "
            "learning_rate.",
            VarmionWarning,
            stacklevel=2,
        )
    return history


def _identity(
    model: OperatorModel, data: Dataset, validation: Dataset | None, recipe: Recipe, seed: int
) -> str:
    shapes = [list(weight.shape) for weight in model.weights]
    digests = [part.digest() for part in (data, validation) if part]
    sensors = [at.round(9).tolist() for at in model.sensors.values()]
    return fingerprint(
        [model.interface.architecture, shapes, sensors, digests, asdict(recipe), seed]
    )


def _worth_compiling(model: OperatorModel, steps: int) -> bool:
    """Under TensorFlow, XLA takes seconds to compile, and has no fast factorization for a CPU."""
    if keras.backend.backend() != "tensorflow":
        return bool(keras.backend.backend() == "jax")
    return steps >= 2000 and not any(
        isinstance(layer, GalerkinBranch | SPDBranch) for layer in model.branch.layers
    )


class _Trainer:
    """Trains through a twin that shares the model's weights, so the model stays uncompiled."""

    def __init__(
        self,
        model: OperatorModel,
        data: Dataset,
        validation: Dataset | None,
        recipe: Recipe,
        seed: int,
    ) -> None:
        self._recipe, self._epoch = recipe, 0
        self._twin = twin = placed(model, data, fresh=True)
        many = data.layout.shared_points and len(twin.points) > recipe.nodes
        batches = Batches(data, twin, recipe.nodes if many else None, seed)
        self._batches = feed(batches, recipe.batch_size, lambda: self._epoch, weighted=True)
        # A model that was trained before knows things that this data may not show.
        self._spans = [] if model.interface.ranges else spans(twin, batches)
        self._validation = None
        if validation:
            held_out = Batches(validation, twin, batches.nodes)
            self._validation = feed(held_out, _VALIDATION_BATCH, lambda: None, weighted=True)
        loss = L2Loss(
            batches.weights, model.interface.scale, data.layout.baseline, recipe.loss == "relative"
        )
        twin.compile(
            recipe.optimizer_for(len(data)),
            loss,
            jit_compile=_worth_compiling(
                twin, recipe.epochs_for(len(data)) * recipe.batches(len(data))
            ),
        )
        for span in self._spans if isinstance(twin.optimizer, SOAP) else ():
            twin.optimizer.restrict(span.kernel, span.basis)
        twin.optimizer.build(twin.trainable_variables)

    def started(self, identity: str) -> Checkpoint:
        history = History()
        if self._validation is not None and math.isfinite(loss := self._validate()):
            history.best_loss = loss
        return Checkpoint(identity, history, [], self._twin.get_weights(), [])

    def resumed(self, state: Checkpoint) -> Checkpoint:
        self._twin.set_weights(state.weights)
        self._twin.optimizer.set_weights(state.optimizer)
        return state

    def snapshot(self, state: Checkpoint) -> Checkpoint:
        state.weights = self._twin.get_weights()
        state.optimizer = [variable.numpy() for variable in self._twin.optimizer.variables]
        return state

    def epoch(self, state: Checkpoint, epochs: int) -> str:
        """Train one epoch and record it; return a line for the progress bar."""
        began, history = time.perf_counter(), state.history
        self._epoch = len(history.loss)
        if self._epoch >= max(1, round(self._recipe.freeze_after * epochs)):
            self._freeze_statistics()
        loss = self._guarded(
            lambda: self._twin.fit(self._batches, shuffle=False, verbose=0).history["loss"][0]
        )
        for span in self._spans:
            span.clear_outside()
        score = loss if self._validation is None else self._validate()
        weights = self._twin.get_weights()
        history.seconds += time.perf_counter() - began
        if not (math.isfinite(loss + score) and all(np.isfinite(w).all() for w in weights)):
            history.diverged = True
            return "diverged"
        history.loss.append(loss)
        if self._validation is not None:
            history.val_loss.append(score)
        if score < history.best_loss:
            history.best_loss, history.best_epoch, state.best = score, self._epoch + 1, weights
        return f"loss {loss:.3g}" + (f", validation {score:.3g}" if history.val_loss else "")

    def _validate(self) -> float:
        return self._guarded(lambda: self._twin.evaluate(self._validation, verbose=0))

    @staticmethod
    def _guarded(loss: Any) -> float:
        try:
            return float(loss())
        except Exception as error:  # a failed factorization is NaN on JAX, and raises elsewhere
            if "cholesky" not in str(error).lower():
                raise
            return math.nan

    def _freeze_statistics(self) -> None:
        for layer in self._twin.branch.layers:
            if isinstance(layer, MatrixBranch) and not layer.frozen:
                layer.frozen = True
                self._twin.make_train_function(force=True)
