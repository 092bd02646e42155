"""Export a pretrained model, then use the file without Keras. It writes to out/export."""

import json

import numpy as np
import onnxruntime

import keras_varmion as kv

model = kv.zoo.galerkin_heat3_hard(pretrained=True)
exported = kv.export(model, "out/export/model.onnx")
print(f"ONNX Runtime against Keras: {exported.difference:.1e}")

design = {
    "theta": lambda x, y: 0.5 + 0.3 * np.sin(4 * x + 1) * np.cos(3 * y),
    "f": lambda x, y: 0.2 + 0.6 * x * y,
    "eta": lambda x, y: 0.5 * np.cos(3 * x + 2 * y),
}

# This part needs only the file and ONNX Runtime: the metadata says where to read each field.
session = onnxruntime.InferenceSession("out/export/model.onnx")
about = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
readings = {
    field["name"]: np.float32([design[field["name"]](*np.transpose(field["sensors"]))])
    for field in about["inputs"]
}
u, points = session.run(None, readings)[0][0], np.array(about["points"])

problem = model.layout.problem
true = problem.solve(**{name: field(*points.T) for name, field in design.items()})
print(f"Against finite elements: {np.linalg.norm(u - true) / np.linalg.norm(true):.3%}")
fields = {
    "u by ONNX Runtime": u,
    "ONNX − finite elements": u - true,
    "ONNX − Keras": u - model.predict(readings)[0],
}
kv.report.fields_picture(problem.mesh, fields, "out/export/export.png")
