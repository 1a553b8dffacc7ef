"""Round parts as problem files on Gmsh's meshes, with the closed forms of their quantities."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Part(NamedTuple):
    """A geometry, the tables of its problem, and its exact quantities for parameters by name.

    Attributes:
        tolerance: A further parameter and the table [shape], which make one dimension uncertain.
    """

    dim: int
    geometry: str
    parameters: str
    tables: str
    truth: Callable | None = None
    tolerance: tuple[str, str] = ("", "")

    def written(self, folder, order, moving=False, size=None):
        """Mesh the part into a folder, with a largest size of cells. Return the problem file."""
        import gmsh

        (folder / "part.geo").write_text(f'SetFactory("OpenCASCADE");\n{self.geometry}')
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.merge(str(folder / "part.geo"))
            if size:
                gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.model.mesh.generate(self.dim)
            gmsh.model.mesh.setOrder(order)
            gmsh.write(str(folder / "part.msh"))
        finally:
            gmsh.finalize()
        further, shape = self.tolerance if moving else ("", "")
        text = (
            f'mesh = "part.msh"\n[parameters]\n{self.parameters}\n{further}\n{self.tables}{shape}'
        )
        (folder / "part.toml").write_text(text)
        return folder / "part.toml"


def _pipe_loss(k, h, jacket=0.105):
    shells = math.log(0.055 / 0.05) / 50 + math.log(jacket / 0.055) / k
    return {"loss": 160 * math.tau / (1 / (2000 * 0.05) + shells + 1 / (h * jacket))}


PIPE = Part(
    2,
    """
    Circle(1) = {0, 0, 0, 0.05}; Circle(2) = {0, 0, 0, 0.055}; Circle(3) = {0, 0, 0, 0.105};
    For k In {1:3}
      Curve Loop(k) = {k};
    EndFor
    Plane Surface(1) = {2, 1}; Plane Surface(2) = {3, 2};
    Physical Surface("steel") = {1}; Physical Surface("wool") = {2};
    Physical Curve("bore") = {1}; Physical Curve("jacket") = {3};
    """,
    "k = [0.035, 0.045]\nh = [5, 25]",
    """
    [coefficient]
    steel = 50
    wool = "k"
    [robin]
    bore = { h = 2000, ambient = 180 }
    jacket = { h = "h", ambient = 20 }
    [quantities]
    loss = { flux = "bore" }
    """,
    _pipe_loss,
    ("jacket = [0.1, 0.11]", '[shape]\njacket = { offset = "jacket - 0.105" }\n'),
)


def _cable_temperature(rho, sheath=0.04):
    """The soil counts as a half space, and the sheath's surface as isothermal."""
    resistances = rho * math.acosh(1 / sheath) + 3.5 * math.log(sheath / 0.02) + 1 / (4 * 400)
    return {"T": 15 + 60 * resistances / math.tau}


CABLE = Part(
    2,
    """
    Circle(1) = {0, -1, 0, 0.02}; Circle(2) = {0, -1, 0, 0.04};
    Rectangle(9) = {-40, -40, 0, 80, 40}; Delete { Surface{9}; }
    Curve Loop(11) = {1}; Curve Loop(12) = {2}; Curve Loop(13) = {3:6};
    Plane Surface(1) = {11}; Plane Surface(2) = {12, 11}; Plane Surface(3) = {13, 12};
    Physical Surface("core") = {1}; Physical Surface("sheath") = {2};
    Physical Surface("soil") = {3}; Physical Curve("ground") = {5};
    Physical Curve("surface") = {2};
    """,
    "rho = [0.7, 1.5]",
    """
    [coefficient]
    core = 400
    sheath = "1 / 3.5"
    soil = "1 / rho"
    [source]
    core = "60 / (pi * 0.02^2)"
    [dirichlet]
    ground = 15
    [quantities]
    T = { average = "u", over = "core" }
    """,
    _cable_temperature,
    (
        "sheath = [0.038, 0.042]",
        '[shape]\nsurface = { offset = "sheath - 0.04", out_of = "sheath" }\n',
    ),
)

_CONTRASTS = np.array([[0.5, 0.7, 0.5], [0.7, 0.9, 0.7], [0.5, 0.7, 0.5]]).ravel()

# The nine cookies of Bespalov and Rocchi (Stochastic T-IFISS), with 16 segments for each disc.
COOKIES = Part(
    2,
    """
    For k In {1:9}
      Circle(k) = {(1 + 2 * ((k - 1) % 3)) / 6, (1 + 2 * Floor((k - 1) / 3)) / 6, 0, 1 / 8};
      Curve Loop(k) = {k};
    EndFor
    For k In {1:9}
      Plane Surface(k) = {k}; Physical Surface(Sprintf("disc%g", k)) = {k};
    EndFor
    Rectangle(20) = {0, 0, 0, 1, 1}; Delete { Surface{20}; }
    Curve Loop(30) = {10:13}; Plane Surface(10) = {30, 1:9};
    Physical Surface("dough") = {10}; Physical Curve("rim") = {10:13};
    Transfinite Curve{1:9} = 17;
    """,
    "\n".join(f"y{k} = [-1, 1]" for k in range(1, 10)),
    "[coefficient]\ndough = 1\n"
    + "".join(f'disc{k} = "1 + {c} * y{k}"\n' for k, c in enumerate(_CONTRASTS, 1))
    + """
    [source]
    default = 1
    [dirichlet]
    rim = 0
    [quantities]
    energy = { integral = "u" }
    middle = { integral = "u", over = "disc5" }
    """,
)


def _tube_loss(k, h, jacket=2.0):
    return {"loss": 2 * math.tau / (math.log(jacket) / k + 1 / (h * jacket))}


TUBE = Part(
    3,
    """
    Cylinder(1) = {0, 0, 0, 0, 0, 2, 2}; Cylinder(2) = {0, 0, 0, 0, 0, 2, 1};
    BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
    bore() = Surface In BoundingBox{-1.1, -1.1, -0.1, 1.1, 1.1, 2.1};
    jacket() = Surface{:};
    jacket() -= {bore(), Surface In BoundingBox{-3, -3, -0.1, 3, 3, 0.1}};
    jacket() -= Surface In BoundingBox{-3, -3, 1.9, 3, 3, 2.1};
    Physical Volume("wall") = {3};
    Physical Surface("bore") = {bore()}; Physical Surface("jacket") = {jacket()};
    """,
    "k = [1, 2]\nh = [2, 5]",
    """
    [coefficient]
    wall = "k"
    [dirichlet]
    bore = 1
    [robin]
    jacket = { h = "h", ambient = 0 }
    [quantities]
    loss = { flux = "bore" }
    """,
    _tube_loss,
    ("jacket = [1.9, 2.1]", '[shape]\njacket = { offset = "jacket - 2" }\n'),
)


def _ball_temperature(k, h, radius=1.0):
    return {"T": radius / (3 * h) + radius**2 / (15 * k)}


BALL = Part(
    3,
    """
    Sphere(1) = {0, 0, 0, 1};
    Physical Volume("ball") = {1}; Physical Surface("skin") = {1};
    """,
    "k = [1, 2]\nh = [2, 5]",
    """
    [coefficient]
    ball = "k"
    [source]
    ball = 1
    [robin]
    skin = { h = "h", ambient = 0 }
    [quantities]
    T = { average = "u" }
    """,
    _ball_temperature,
    ("radius = [0.95, 1.05]", '[shape]\nskin = { offset = "radius - 1" }\n'),
)


def true_errors(part, solution):
    """By name, the largest absolute and relative error of a quantity, at the corners."""
    names, ranges = zip(*solution.parameters.items(), strict=True)
    y = np.reshape(np.meshgrid(*ranges), (len(names), -1)).T
    truths, errors = [part.truth(**dict(zip(names, row, strict=True))) for row in y], {}
    for name in truths[0]:
        exact = np.array([truth[name] for truth in truths])
        misses = np.abs(solution.quantities[name](y) - exact)
        errors[name] = misses.max(), np.max(misses / np.abs(exact))
    return errors
