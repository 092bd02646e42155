import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_varmion as kv

pytestmark = pytest.mark.every_backend


def regression(optimizer, x, y, epochs):
    keras.utils.set_random_seed(0)
    model = keras.Sequential(
        [keras.Input(x.shape[1:]), keras.layers.Dense(y.shape[1], kernel_initializer="zeros")]
    )
    if callable(optimizer):
        optimizer = optimizer(model.layers[0].kernel)
    model.compile(optimizer, "mse")
    return model, model.fit(
        np.tile(x, (epochs, 1)), np.tile(y, (epochs, 1)), len(x), shuffle=False, verbose=0
    )


@pytest.fixture(scope="module")
def correlated():
    generator = np.random.default_rng(0)
    turn = np.linalg.qr(generator.standard_normal((9, 9)))[0]
    hidden = generator.standard_normal((64, 9))
    return (hidden * 0.6 ** np.arange(9)) @ turn, hidden @ generator.standard_normal((9, 4)) / 30


def test_it_beats_adam_on_correlated_inputs_and_is_saved_with_a_model(correlated, tmp_path):
    x, y = correlated
    rate = keras.optimizers.schedules.PolynomialDecay(0.05, 300, 0.0)
    soap, adam = (regression(kind(rate), x, y, 300)[0] for kind in (kv.SOAP, keras.optimizers.Adam))
    assert soap.evaluate(x, y, verbose=0) < 0.1 * adam.evaluate(x, y, verbose=0)
    soap.save(tmp_path / "m.keras")
    restored = keras.saving.load_model(tmp_path / "m.keras").optimizer
    for old, new in zip(soap.optimizer.variables, restored.variables, strict=True):
        assert_allclose(new.numpy(), old.numpy())


def test_with_no_axis_rotated_it_is_adam(correlated):
    optimizers = kv.SOAP(0.01, max_axis=0), keras.optimizers.Adam(0.01, 0.95, 0.99, 1e-10)
    soap, adam = (regression(optimizer, *correlated, 15)[0] for optimizer in optimizers)
    assert_allclose(soap.get_weights()[0], adam.get_weights()[0], atol=1e-5)


def test_a_restricted_kernel_moves_within_its_subspace(correlated):
    basis = np.linalg.svd(correlated[0])[2][:3].T

    def restricted(kernel):
        optimizer = kv.SOAP(0.01)
        optimizer.restrict(kernel, basis)
        return optimizer

    kernel = regression(restricted, *correlated, 15)[0].get_weights()[0]
    assert np.abs(kernel).max() > 0.01
    assert_allclose(basis @ basis.T @ kernel, kernel, atol=1e-6)
