"""Makes the meshes in this folder, whose boundaries the tests of `[shape]` move. It needs gmsh."""

import math
from pathlib import Path

import gmsh
import numpy as np

occ = gmsh.model.occ


def lying_on(dim, holds):
    """The entities of a dimension for which a condition holds at a point in their middle."""
    found = []
    for _, tag in gmsh.model.getEntities(dim):
        low, high = np.array(gmsh.model.getParametrizationBounds(dim, tag))
        if holds(*gmsh.model.getValue(dim, tag, 0.6 * low + 0.4 * high)):
            found.append(tag)
    return found


def at(value, wanted):
    return math.isclose(value, wanted, abs_tol=1e-6)


def on_circle(radius):
    return lambda x, y, z: at(math.hypot(x, y), radius)


def wall():
    """Two layers, from x = 0 to 1 and on to 1.5, with cells of very different sizes."""
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 0.5, 1))])
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.1 + 0.3 * x * y)
    return {"brick": [1], "foam": [2]}, {
        "left": lambda x, y, z: at(x, 0),
        "joint": lambda x, y, z: at(x, 1),
        "right": lambda x, y, z: at(x, 1.5),
        "bottom": lambda x, y, z: at(y, 0),
        "brick_top": lambda x, y, z: at(y, 1) and x < 1,
        "foam_top": lambda x, y, z: at(y, 1) and x > 1,
    }


def cable():
    """A core of the radius 1, in a sheath of the radius 3."""
    occ.fragment([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 3, 3))])
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.4 * max(math.hypot(x, y), 1))
    return {"core": [1], "sheath": [2]}, {"rim": on_circle(1), "skin": on_circle(3)}


def shell():
    """The half of a ring with the radii 1 and 2, which is the section of a hollow sphere."""
    ring = occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])[0]
    ((_, half),) = occ.intersect(ring, [(2, occ.addRectangle(0, -2, 0, 2, 4))])[0]
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.35 * math.hypot(x, y))
    return {"wall": [half]}, {"bore": on_circle(1), "skin": on_circle(2)}


def dome():
    """The unit disc above y = 0.5, and below it a trapezoid with a pad on its bottom."""
    ((_, cap),) = occ.intersect(
        [(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(-1, 0.5, 0, 2, 1))]
    )[0]
    outline = (-2, -1), (-0.5, -1), (0.5, -1), (2, -1), (1, 0), (-1, 0)
    corners = [occ.addPoint(x, y, 0) for x, y in outline]
    sides = [occ.addLine(corners[k - 1], corners[k]) for k in range(len(corners))]
    base = occ.addPlaneSurface([occ.addCurveLoop(sides)])
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.4)
    return {"cap": [cap], "base": [base]}, {
        "arc": lambda x, y, z: y > 0.6,
        "chord": lambda x, y, z: at(y, 0.5),
        "top": lambda x, y, z: at(y, 0),
        "pad": lambda x, y, z: at(y, -1) and abs(x) < 0.5,
        "flanks": lambda x, y, z: -0.9 < y < -0.1,
    }


def tube():
    """A tube with the radii 1 and 2, and the length 1.5."""
    outer, inner = ([(3, occ.addCylinder(0, 0, 0, 0, 0, 1.5, radius))] for radius in (2, 1))
    ((_, solid),) = occ.cut(outer, inner)[0]
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.5 * math.hypot(x, y))
    return {"wall": [solid]}, {
        "bore": lambda x, y, z: at(math.hypot(x, y), 1) and 0.1 < z < 1.4,
        "skin": lambda x, y, z: at(math.hypot(x, y), 2) and 0.1 < z < 1.4,
        "end": lambda x, y, z: at(z, 1.5),
    }


def cam():
    """A plate with a spline as its outline, and a bore of the radius 1 with a chamfer."""
    angles = np.linspace(0, 2 * np.pi, 9, endpoint=False)
    places = (2.5 + 0.3 * np.cos(3 * angles)) * np.exp(1j * angles)
    points = [occ.addPoint(place.real, place.imag, 0) for place in places]
    face = occ.addPlaneSurface([occ.addCurveLoop([occ.addSpline([*points, points[0]])])])
    plate = [entity for entity in occ.extrude([(2, face)], 0, 0, 1.5) if entity[0] == 3]
    tools = occ.addCylinder(0, 0, 0, 0, 0, 1.5, 1), occ.addCone(0, 0, 1, 0, 0, 0.5, 1, 1.5)
    ((_, solid),) = occ.cut(plate, [(3, tool) for tool in tools])[0]
    gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: 0.6)
    return {"plate": [solid]}, {
        "bore": lambda x, y, z: at(math.hypot(x, y), 1) and 0.1 < z < 0.9,
        "bottom": lambda x, y, z: at(z, 0),
    }


def write(part, order, folder):
    gmsh.clear()
    gmsh.model.add(part.__name__)
    regions, boundaries = part()
    occ.synchronize()
    dim = gmsh.model.getDimension()
    for name, tags in regions.items():
        gmsh.model.addPhysicalGroup(dim, tags, name=name)
    for name, holds in boundaries.items():
        gmsh.model.addPhysicalGroup(dim - 1, lying_on(dim - 1, holds), name=name)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(folder / f"{part.__name__}-{order}.msh"))


def start():
    gmsh.initialize()
    for option in (
        "General.Terminal",
        "Mesh.MeshSizeFromPoints",
        "Mesh.MeshSizeExtendFromBoundary",
    ):
        gmsh.option.setNumber(option, 0)


if __name__ == "__main__":
    start()
    for part, *orders in ((wall, 1), (cable, 2), (shell, 1, 2), (dome, 2), (tube, 1, 2), (cam, 1)):
        for order in orders:
            write(part, order, Path(__file__).parent)
