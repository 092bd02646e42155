"""Each contender takes training data, validation data and a budget in CPU seconds.

It returns `prepare`, from a data set to its own inputs; `predict`, from those to the fields; and
its number of trainable parameters. Only `predict` is timed as a query.
"""

import math
import os
import time
from functools import partial

import numpy as np

import keras_varmion as kv

SENSORS = kv.zoo.entry("varmion_heat3").sensors()
# Our recipes count steps, not seconds. These rates keep them inside the budget, start-up included.
STEPS_A_SECOND = {"spd": 30, "varmion": 30}
START_SECONDS = {"spd": 14, "varmion": 20}


def cosine(began, seconds):
    """The learning rate's factor, or None when the budget is spent."""
    spent = (time.process_time() - began) / seconds
    return (1 + math.cos(math.pi * spent)) / 2 if spent < 1 else None


def ours(architecture, train, validation, seconds):
    if architecture == "galerkin":
        model = kv.zoo.galerkin_heat3_hard(data=train)
    else:
        model = kv.zoo.get(
            "spd_heat3_hard" if architecture == "spd" else "varmion_heat3", data=train
        )
        steps = STEPS_A_SECOND[architecture] * max(0, seconds - START_SECONDS[architecture])
        epochs = min(60, int(steps / math.ceil(len(train) / 32)))
        kv.train(model, train, validation[:128], epochs=epochs, verbose=False)
    return lambda data: data.sense(model.sensors), model.predict, model.trainable_count


def finite_elements(nodes, train, validation, seconds):
    """Our own solve, on the data's mesh or a coarser one, with the interpolation both ways."""
    problem = kv.problems.heat3_hard(nodes)
    back = problem.mesh.interpolation(train.points)

    def prepare(data):
        return {
            n: v.astype(float)
            for n, v in data.sense(dict.fromkeys(data.inputs, problem.mesh.points)).items()
        }

    def predict(inputs):
        samples = (
            dict(zip(inputs, row, strict=True)) for row in zip(*inputs.values(), strict=True)
        )
        return np.array([back @ problem.solve_sample(sample) for sample in samples])

    return prepare, predict, 0


def deeponet(pod, train, validation, seconds):
    """DeepXDE's networks as in its tutorials: ReLU, Glorot, Adam at 1e-3, the squared error."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    began = time.process_time()
    dde.config.set_random_seed(0)
    readings, u = np.hstack(list(train.sense(SENSORS).values())), train.solutions[:]
    shift, scale, mean, size = readings.mean(0), readings.std(0), u.mean(0), u.std()
    points, u = train.points.astype("float32"), (u - mean) / size

    def prepare(data):
        return (np.hstack(list(data.sense(SENSORS).values())) - shift) / scale, points

    if pod:
        modes = (
            np.linalg.eigh(u.T.astype(float) @ u)[1][:, :-129:-1] * len(points) ** 0.5 / 128**0.5
        )
        net = dde.nn.PODDeepONet(
            modes.copy(), [len(shift), 256, 256, 256, 128], "relu", "Glorot normal"
        )
    else:
        net = dde.nn.DeepONetCartesianProd(
            [len(shift), 128, 128, 128], [2, 128, 128, 128], "relu", "Glorot normal"
        )
    held = validation[:128]
    data = dde.data.TripleCartesianProd(
        prepare(train), u, prepare(held), (held.solutions[:] - mean) / size
    )
    model = dde.Model(data, net)
    model.compile("adam", lr=1e-3)

    class Budget(dde.callbacks.Callback):
        def on_epoch_end(self):
            factor = cosine(began, seconds)
            model.stop_training = factor is None
            model.opt.param_groups[0]["lr"] = 1e-3 * (factor or 0)

    model.train(10**8, batch_size=128, display_every=10**8, callbacks=[Budget()], verbose=0)
    return prepare, lambda x: model.predict(x) * size + mean, net.num_trainable_parameters()


def fno(train, validation, seconds):
    """As in neuraloperator's Darcy example: AdamW at 8e-3, cosine decay, the H1 loss.

    It reads the whole fields, where the others read 12 × 12 sensors.
    """
    import torch
    from neuralop import H1Loss
    from neuralop.models import FNO
    from neuralop.training import AdamW
    from neuralop.utils import count_model_params

    began, side = time.process_time(), math.isqrt(len(train.points))
    torch.manual_seed(0)
    statistics = {name: (v[:500].mean(), v[:500].std()) for name, v in train.inputs.items()}

    def prepare(data):
        channels = [(data.inputs[name][:] - mean) / std for name, (mean, std) in statistics.items()]
        return torch.tensor(np.stack(channels, 1).reshape(-1, 3, side, side))

    x, u = prepare(train), torch.tensor(train.solutions[:].reshape(-1, 1, side, side))
    net, size = FNO((12, 12), in_channels=3, out_channels=1, hidden_channels=32), u.std()
    optimizer = AdamW(net.parameters(), lr=8e-3, weight_decay=1e-4)
    loss = H1Loss(d=2, periodic_in_x=False, periodic_in_y=False)
    while (factor := cosine(began, seconds)) is not None:
        rows = torch.randint(len(x), (16,))
        optimizer.param_groups[0]["lr"] = 8e-3 * factor
        optimizer.zero_grad()
        loss(net(x[rows]) * size, u[rows]).backward()
        optimizer.step()

    def predict(x):
        with torch.inference_mode():
            return torch.cat([net(part) * size for part in x.split(16)]).flatten(1).numpy()

    return prepare, predict, count_model_params(net)


def reduced_basis(train, validation, seconds):
    """pyMOR's POD and Galerkin reductor, with 192 modes, on an affine expansion of the inputs.

    pyMOR takes that expansion as given: here, the POD of each input, read from the whole field.
    """
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional
    from pymor.reductors.basic import StationaryRBReductor

    set_log_levels({"pymor": "ERROR"})
    train, system = train[:2000], train.problem.system
    free, counts = system.free, {"theta": 48, "f": 64, "eta": 14}
    modes = {
        n: np.linalg.svd(train.inputs[n][:500].astype(float), False)[2][:k].T
        for n, k in counts.items()
    }

    def expansion(names, term):
        pairs = [(name, i) for name in names for i in range(counts[name])]
        terms = [NumpyMatrixOperator(term(name, modes[name][:, i])) for name, i in pairs]
        return LincombOperator(
            terms, [ProjectionParameterFunctional(n, counts[n], i) for n, i in pairs]
        )

    operator = expansion(
        ["theta"],
        lambda n, v: system.pattern.matrix(system.entries.maps[n] @ v)[free][:, free].tocsc(),
    )
    load = expansion(["f", "eta"], lambda n, v: (system.load.maps[n] @ v)[free, None])
    full, u = StationaryModel(operator, load), train.solutions[:][:, free].astype(float)
    snapshots = full.solution_space.from_numpy((u / np.linalg.norm(u, axis=1, keepdims=True)).T)
    reductor = StationaryRBReductor(full, pod(snapshots, modes=192)[0])
    reduced = reductor.reduce()

    def predict(parameters):
        fields = np.zeros((len(parameters["f"]), len(train.points)))
        for i, field in enumerate(fields):
            solution = reduced.solve({name: values[i] for name, values in parameters.items()})
            field[free] = reductor.reconstruct(solution).to_numpy().ravel()
        return fields

    return lambda data: {name: data.inputs[name][:] @ modes[name] for name in modes}, predict, 0


FROM_DATA = {
    "spd": partial(ours, "spd"),
    "varmion": partial(ours, "varmion"),
    "DeepXDE DeepONet": partial(deeponet, False),
    "DeepXDE POD-DeepONet": partial(deeponet, True),
    "neuraloperator FNO": fno,
}
WITH_EQUATION = {"galerkin": partial(ours, "galerkin"), "pyMOR reduced basis": reduced_basis}
SOLVES = {f"finite elements {n}²": partial(finite_elements, n) for n in (32, 24, 16, 12)}
ALL = FROM_DATA | WITH_EQUATION | SOLVES
