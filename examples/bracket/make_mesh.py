"""Mesh an L-shaped bracket with a bore, in millimetres. Needs `pip install gmsh`."""

import sys
from pathlib import Path

import gmsh

LENGTH, WIDTH, HEIGHT, THICKNESS, SIZE = 80, 40, 60, 10, 2.9
out = sys.argv[1] if len(sys.argv) > 1 else str(Path(__file__).with_name("bracket.msh"))

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
model, shapes = gmsh.model, gmsh.model.occ
arm = shapes.addBox(0, 0, 0, LENGTH, WIDTH, THICKNESS)
upright = shapes.addBox(0, 0, 0, THICKNESS, WIDTH, HEIGHT)
bore = shapes.addCylinder(55, WIDTH / 2, 0, 0, 0, THICKNESS, 9)
joined, _ = shapes.fuse([(3, arm)], [(3, upright)])
bracket, _ = shapes.cut(joined, [(3, bore)])
shapes.synchronize()


def faces(low: tuple[float, ...], high: tuple[float, ...]) -> list[int]:
    box = (*(x - 0.01 for x in low), *(x + 0.01 for x in high))
    return [tag for _, tag in model.getEntitiesInBoundingBox(*box, dim=2)]


model.addPhysicalGroup(3, [tag for _, tag in bracket], name="aluminium")
model.addPhysicalGroup(2, faces((0, 0, HEIGHT), (THICKNESS, WIDTH, HEIGHT)), name="mount")
model.addPhysicalGroup(2, faces((45, 10, 0), (65, 30, THICKNESS)), name="bore")
gmsh.option.setNumber("Mesh.MeshSizeMax", SIZE)
model.mesh.generate(3)
gmsh.write(out)
gmsh.finalize()
