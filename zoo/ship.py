"""Make finished runs the pretrained models.

varmion train zoo/NAME/run.toml --out out/NAME
python zoo/ship.py out/NAME ...
"""

import sys
from pathlib import Path

import keras_varmion as kv
from keras_varmion.files import atomic, read_json

for run in map(Path, sys.argv[1:]):
    name = kv.zoo.entry(read_json(run / "metrics.json")["model"]).name
    copies = {
        "model.keras": kv.zoo.WEIGHTS / f"{name}.keras",
        "metrics.json": Path(__file__).parent / name / "metrics.json",
    }
    for source, target in copies.items():
        with atomic(target) as temporary:
            temporary.write_bytes((run / source).read_bytes())
    print(f"Shipped {name}")
