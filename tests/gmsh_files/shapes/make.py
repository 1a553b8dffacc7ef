"""Writes the meshes in this folder, and the volume that Gmsh finds for each. It needs Gmsh."""

import json
from itertools import cycle
from pathlib import Path

import gmsh

HERE = Path(__file__).parent
occ, mesh = gmsh.model.occ, gmsh.model.mesh


def plate():
    """[0, 2] x [0, 1], with quadrilaterals on the left and triangles on the right."""
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
    occ.synchronize()
    mesh.setRecombine(2, 1)


def layers():
    """The plate, extruded into hexahedra and prisms."""
    plate()
    occ.extrude(occ.getEntities(2), 0, 0, 1, [2], recombine=True)
    occ.synchronize()
    mesh.setRecombine(2, 1)


def hybrid():
    """[0, 2] x [0, 1]^2, with hexahedra on the left, and pyramids and tetrahedra on the right."""
    occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addBox(1, 0, 0, 1, 1, 1))])
    occ.synchronize()
    mesh.setTransfiniteAutomatic([(3, 1)])


def subdivided():
    """The same box, with the distorted hexahedra that come of cutting tetrahedra into four."""
    occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addBox(1, 0, 0, 1, 1, 1))])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 2)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 2)
    gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 2)


def disc():
    """The unit disc, with triangles and quadrilaterals."""
    occ.addDisk(0, 0, 0, 1, 1)
    occ.synchronize()
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0)
    mesh.setRecombine(2, 1)


def rod():
    """The disc, extruded into hexahedra and prisms."""
    disc()
    occ.extrude([(2, 1)], 0, 0, 1, [1], recombine=True)
    occ.synchronize()


def ball():
    """The unit ball, with tetrahedra, and pyramids on the quadrilaterals of its surface."""
    occ.addSphere(0, 0, 0, 1)
    occ.synchronize()
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0)
    mesh.setRecombine(2, 1)


def write(geometry, order, names, edges_only=False, size=0.7):
    """Mesh a geometry into some files, and return the volume of its cells."""
    gmsh.initialize()
    options = {
        "General.Terminal": 0,
        "Mesh.MeshSizeMax": size,
        "Mesh.MeshSizeMin": size,
        "Mesh.ElementOrder": order,
        "Mesh.SecondOrderIncomplete": edges_only,
        "Mesh.SaveElementTagType": 2,
    }
    for option, value in options.items():
        gmsh.option.setNumber(option, value)
    geometry()
    dim = gmsh.model.getDimension()
    boxes = {"soft": (dim, -1, 1), "hard": (dim, 1, 2), "left": (dim - 1, 0, 0)}
    for number, (name, (own, low, high)) in enumerate((boxes | {"right": (dim - 1, 2, 2)}).items()):
        found = gmsh.model.getEntitiesInBoundingBox(low - 0.1, -2, -2, high + 0.1, 2, 2, own)
        if found:
            gmsh.model.addPhysicalGroup(own, [tag for _, tag in found], number + 1, name)
    mesh.generate(dim)
    volume = 0.0
    for kind in mesh.getElementTypes(dim):
        points, weights = mesh.getIntegrationPoints(kind, f"Gauss{3 * order + 2}")
        determinants = mesh.getJacobians(kind, points)[1]
        volume += sum(abs(det) * weight for det, weight in zip(determinants, cycle(weights)))
    for name in names:
        gmsh.write(str(HERE / name))
    gmsh.finalize()
    return volume


if __name__ == "__main__":
    write(plate, 1, ["plate.msh", "plate.mesh"])
    write(plate, 2, ["plate-2.inp"], edges_only=True)
    write(layers, 1, ["layers.msh", "layers.inp", "layers.med", "layers.vtk"])
    write(hybrid, 1, ["hybrid.msh"])
    write(subdivided, 1, ["subdivided.msh"])
    volumes = {
        "disc-2.msh": write(disc, 2, ["disc-2.msh"]),
        "disc-3.msh": write(disc, 3, ["disc-3.msh"]),
        "rod-2.msh": write(rod, 2, ["rod-2.msh"], edges_only=True),
        "ball-2.msh": write(ball, 2, ["ball-2.msh"], size=1.0),
    }
    (HERE / "volumes.json").write_text(json.dumps(volumes, indent=2) + "\n")
