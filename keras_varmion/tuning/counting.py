"""The trainable parameters of a model, by formula, without building it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from keras_varmion.tuning.facts import Facts


def count(architecture: str, facts: Facts, *, latent: int, **options: Any) -> int:
    """That of `models.build(architecture, data, latent=latent, **options)`.

    The options that set sizes must all be given: `width` for spd, and otherwise `trunk` with
    `hidden`, or with `stages`, `stem` and `grid`.
    """
    if architecture == "spd":
        return _spd(facts, latent, options["width"])
    return _trunk(facts, latent, **options) + _BRANCHES[architecture](facts, latent, **options)


def _dense(*widths: int) -> int:
    return sum((inputs + 1) * outputs for inputs, outputs in pairwise(widths))


def _trunk(facts: Facts, p: int, trunk: str, trunk_width: int = 100, **_: Any) -> int:
    if trunk == "pod":
        return 0
    dimension, mixing = facts.layout.points.shape[1], p * p * sum(facts.layout.components)
    if trunk == "mlp":
        return mixing + _dense(dimension, *[trunk_width] * 4, p)
    return mixing + p * (dimension + 1)


def _load(facts: Facts, p: int) -> int:
    return p * (sum(facts.loads) + facts.constant)


def _varmion(
    facts: Facts,
    p: int,
    stages: Sequence[Sequence[int]] = (),
    stem: Sequence[int] = (),
    grid: Sequence[int] = (),
    **_: Any,
) -> int:
    if not facts.coefficients:
        return _load(facts, p)
    total, channels = _load(facts, p) + _dense(sum(facts.coefficients), *stem), (*grid, 1, 1, 1)[2]
    for filters, side, _stride in stages:
        total += filters * (side * side * channels + 3)  # a bias, and normalisation's two
        channels = filters
    return total - 2  # the last stage is not normalised


def _varmion_c(facts: Facts, p: int, hidden: Sequence[int], **_: Any) -> int:
    return _load(facts, p) + _dense(p + sum(facts.coefficients), *hidden, p)


def _deeponet(facts: Facts, p: int, hidden: Sequence[int], **_: Any) -> int:
    return _dense(sum(facts.loads) + sum(facts.coefficients), *hidden, p)


def _mionet(facts: Facts, p: int, hidden: Sequence[int] = (), **_: Any) -> int:
    networks = sum(_dense(sensors, *hidden, p) for sensors in facts.coefficients)
    return networks + p * (sum(facts.loads) + facts.constant * (len(facts.loads) + p))


def _spd(facts: Facts, p: int, width: int) -> int:
    groups, features, local, loads = facts.spd
    network = width * (features + width + 4 + groups * local)
    return network + features + groups + 2 + loads * p


_BRANCHES: dict[str, Any] = {
    "varmion": _varmion,
    "varmion_nonlinear": _varmion_c,
    "varmion_c": _varmion_c,
    "deeponet": _deeponet,
    "mionet": _mionet,
}
