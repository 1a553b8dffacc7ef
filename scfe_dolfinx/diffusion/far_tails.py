"""The check, before a run, that u has a variance although some parameters are unbounded."""

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.fem.petsc_options import PetscOptions
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.parallel import Comm, allreduce
from scfe_dolfinx.parameters.extrapolation import beyond_the_edges
from scfe_dolfinx.problem.model import Model

_SAMPLES = 4  # Few, as each takes a full solve, and only the growth of u matters here.
_NOISE = 1e-3  # Such a share of u may be a solver's error, at the contrasts of a far tail.
_NOTEWORTHY = 0.05  # A tail that adds less of the usual square of u gets no warning.


def check_far_tails(model: Model, degree: int, comm: Comm, options: PetscOptions) -> list[str]:
    """Refuse a problem if the variance of u may be infinite, and else give warnings. Collective.

    It takes a few solves on the first mesh for each unbounded parameter that is neither normal
    nor lognormal.
    """
    box = model.box
    if all(mapping is None or mapping.is_exact for mapping in box.unbounded):
        return []
    mesh, centre = LiveMesh.build(comm, model.first_mesh.block(comm)), np.zeros((1, len(box)))
    with Space(Scheme(model, degree, comm, petsc_options=options), mesh) as space:

        def size(row: Floats) -> Floats:
            U = space.solve(model.load, row) + (model.level(row) - model.level(centre))
            squares = np.sum(U[: space.numbering.owned] ** 2, axis=0)
            return np.sqrt(allreduce(comm, squares) / space.size)

        def sizes(y: Floats) -> Floats:
            return comm.bcast(np.array([size(row) for row in y[:, None]]))

        beyond = beyond_the_edges(sizes, box, ["u"], _NOISE * sizes(centre)[0], _SAMPLES)
    if not beyond.second[0] > _NOTEWORTHY * beyond.centres[0] ** 2:
        return []
    sentence = (
        f"Part of the variance of u comes from values of {beyond.causes[0]!r} too rare to be "
        "sampled, so the field of its variance is too small; truncate the distribution to the "
        "values that can occur."
    )
    return [sentence]
