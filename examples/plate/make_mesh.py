"""Mesh a steel plate with a copper strip and a hole, in metres. Needs `pip install gmsh`."""

import sys
from pathlib import Path

import gmsh

WIDTH, HEIGHT, RADIUS, SIZE = 0.2, 0.1, 0.018, 0.00345
out = sys.argv[1] if len(sys.argv) > 1 else str(Path(__file__).with_name("plate.msh"))

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
model, shapes = gmsh.model, gmsh.model.occ
plate = shapes.addRectangle(0, 0, 0, WIDTH, HEIGHT)
hole = shapes.addDisk(0.14, 0.06, 0, RADIUS, RADIUS)
strip = shapes.addRectangle(0.02, 0.02, 0, 0.09, 0.025)
drilled, _ = shapes.cut([(2, plate)], [(2, hole)])
# Fragments share their edges, so the two materials share their nodes and heat can cross.
_, (everything, copper) = shapes.fragment(drilled, [(2, strip)])
shapes.synchronize()


def curves(x0: float, y0: float, x1: float, y1: float) -> list[int]:
    box = (x0 - 1e-5, y0 - 1e-5, -1e-5, x1 + 1e-5, y1 + 1e-5, 1e-5)
    return [tag for _, tag in model.getEntitiesInBoundingBox(*box, dim=1)]


model.addPhysicalGroup(2, [tag for _, tag in set(everything) - set(copper)], name="steel")
model.addPhysicalGroup(2, [tag for _, tag in copper], name="copper")
model.addPhysicalGroup(1, curves(0, 0, 0, HEIGHT), name="wall")
model.addPhysicalGroup(1, curves(0.12, 0.04, 0.16, 0.08), name="hole")
gmsh.option.setNumber("Mesh.MeshSizeMax", SIZE)
gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 48)
model.mesh.generate(2)
gmsh.write(out)
gmsh.finalize()
