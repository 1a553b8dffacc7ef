"""From a problem file to a `Problem`."""

import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import ufl

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import blame, dotted
from scfe_dolfinx.io.mesh_file.domain import Domain, read_mesh
from scfe_dolfinx.io.problem_file import document
from scfe_dolfinx.io.problem_file.data import conditions, piecewise
from scfe_dolfinx.io.problem_file.expression import Value, translate
from scfe_dolfinx.io.problem_file.quantities import quantity_form
from scfe_dolfinx.io.problem_file.schema import Statement, read_statement
from scfe_dolfinx.io.text import read_text
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.problem.datum import Datum
from scfe_dolfinx.problem.evaluation import Fields
from scfe_dolfinx.problem.parameter import Parameter
from scfe_dolfinx.problem.problem import Problem
from scfe_dolfinx.problem.separation import MAX_DEGREE


def read_problem(path: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> Problem:
    """Read a TOML problem file and the mesh that it names. Collective.

    Args:
        path: The problem file. Only the first rank opens it and the mesh.
        comm: The communicator of the problem's mesh.

    Raises:
        InputError: On every rank alike, for any mistake in either file. The message begins with
            the problem file and the key.
    """
    path = Path(path)
    text = _on_first_rank(comm, lambda: read_text(path, document.MAX_BYTES))
    with blame(path):
        statement = read_statement(text)
        with blame("mesh"):
            arrays = _on_first_rank(
                comm, lambda: read_mesh([_located(name, path.parent) for name in statement.mesh])
            )
        return _problem(statement, Domain(arrays, comm))


def _on_first_rank[T](comm: MPI.Intracomm, read: Callable[[], T]) -> T:
    """Read on one rank, and give the result or the failure to all."""
    if comm.size == 1:
        return read()
    outcome: T | Exception | None = None
    if comm.rank == 0:
        try:
            outcome = read()
        except Exception as error:
            outcome = error
    shared: T | Exception = comm.bcast(outcome)
    if isinstance(shared, Exception):
        raise shared
    return shared


def _located(name: str, folder: Path) -> Path:
    """The file that a path means, even if it was written on Windows or macOS."""
    plain = name.strip().replace("\\", "/")
    spellings = (name, *(unicodedata.normalize(form, plain) for form in ("NFC", "NFD")))
    # The functions of os.path, unlike those of Path, raise nothing for an impossible path.
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]  # noqa: PTH111
    return next(filter(os.path.exists, paths), paths[0])


def _problem(statement: Statement, domain: Domain) -> Problem:
    parameters = {}
    for name, distribution in statement.parameters.items():
        with blame(dotted("parameters", name)):
            parameters[name] = Parameter(domain.msh, name, distribution)
    x = ufl.SpatialCoordinate(domain.msh)
    names: dict[str, Value] = {axis: x[i] for i, axis in enumerate(domain.arrays.axes)}
    names |= parameters
    listed = list(parameters.values())

    coefficient = piecewise(statement.coefficient, domain, names, everywhere=True)
    source = piecewise(statement.source, domain, names, everywhere=False)
    boundary = conditions(statement.dirichlet, statement.neumann, domain, names)
    quantities = {}
    for name, quantity in statement.quantities.items():
        with blame(dotted("quantities", name)):
            quantities[name] = quantity_form(quantity, domain, names, coefficient)
    try:
        return Problem(
            domain.msh,
            listed,
            coefficient=coefficient,
            source=source,
            facet_tags=boundary.facet_tags,
            dirichlet=boundary.dirichlet or None,
            neumann=boundary.neumann or None,
            quantities=quantities,
        )
    except InputError as error:
        message = str(error)
    if "not affine" in message:
        # The problem sees the sum over the regions. Split each value alone to find the culprit.
        fields = Fields(InitialMesh(domain.msh))
        try:
            for entry in (*statement.coefficient, *statement.source):
                degree = 1 if entry in statement.coefficient else MAX_DEGREE
                value = translate(entry.formula, names)
                Datum.read(value, listed, fields, entry.where, degree=degree)
        except InputError as error:
            message = str(error)
    raise InputError(_in_file_terms(message, boundary.keys))


def _in_file_terms(message: str, keys: dict[int, str]) -> str:
    """Replace the arguments of `Problem` in one of its messages by the keys of the file."""
    message = re.sub(r"(?:dirichlet|neumann)\[(\d+)\]", lambda m: keys[int(m[1])], message)
    message = re.sub(r"quantities\[(['\"])(.*?)\1\]", lambda m: dotted("quantities", m[2]), message)
    message = message.replace("scipy.stats.loguniform(low, high)", 'distribution = "lognormal"')
    return re.sub(r"^msh:", "mesh:", message)
