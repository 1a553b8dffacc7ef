"""Options that have no effect get a warning, and a solver that does not solve is refused."""

import warnings

import pytest
import ufl
from problems import LEFT, RIGHT, box
from test_loop import small

import scfe_dolfinx as scfe
from scfe_dolfinx import Strategy


def warned(**options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = scfe.solve(small(), max_steps=0, **options)
    assert [(own.category, str(own.message), own.filename) for own in caught] == [
        (RuntimeWarning, sentence, __file__) for sentence in solution.warnings
    ]
    return " ".join(solution.warnings)


def test_petsc_options_that_are_misspelt_or_never_used():
    options = {"-pc_type": "jacobi", "ksp_typ": "cg", "pc_gamg_threshold": 0.1}
    assert "never used 'ksp_typ', 'pc_gamg_threshold';" in warned(petsc_options=options)
    assert not warned(petsc_options={"pc_type": "bjacobi", "sub_pc_type": "icc", "ksp_rtol": 1e-9})


@pytest.mark.parametrize(
    ("fields", "options", "reason"),
    [
        ({"alpha": 0.5}, {}, "paper's steering"),
        ({"fe_estimator": "sum"}, {}, "paper's steering"),
        ({"alpha": 0.5, "fe_tolerance": 0.1}, {"eps": 1}, "fe_tolerance is a number"),
        ({"theta": 0.5}, {"meshes": "uniform"}, "refined everywhere"),
        ({"lazy": False}, {"meshes": "fixed", "eps": 1}, "never refined"),
        ({"inherit_meshes": True}, {"eps": 1}, "share one mesh"),
        ({"bulk": 0.2}, {"surrogate": "reduced"}, "no grid"),
    ],
)
def test_a_field_of_the_strategy_that_is_ignored(fields, options, reason):
    (name, value), *_ = fields.items()
    sentence = warned(strategy=Strategy(**fields), **options)
    assert sentence.startswith(f"strategy: {name}={value!r} is ignored")
    assert reason in sentence


@pytest.mark.parametrize(
    "strategy", [Strategy.paper(alpha=0.5), Strategy(theta=0.5, inherit_meshes=True, C=1)]
)
def test_fields_that_are_used_or_left_at_their_defaults(strategy):
    assert not warned(strategy=strategy)


def wall(contrast, h):
    """Two layers, with an inflow of 1 on the right and convection on the left."""
    msh, tags = box(2, 16)
    x, k = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "k", (1, 3))
    a = k * ufl.conditional(x[0] < 0.5, 1, contrast)
    data = {"robin": {LEFT: (h, 0)}, "neumann": {RIGHT: 1}}
    return scfe.Problem(msh, [k], coefficient=a, facet_tags=tags, **data)


@pytest.mark.parametrize("goal", [{"eps": 1}, {"rtol": 0.1}, {"eps": 1, "meshes": "per-point"}])
@pytest.mark.parametrize("h", [1, 1e12])
def test_a_solver_that_does_not_solve(goal, h):
    options = {"ksp_type": "preonly", "pc_type": "gamg"}
    with pytest.raises(scfe.InputError, match="preonly with pc_type gamg did not solve"):
        scfe.solve(wall(1, h), petsc_options=options, max_steps=0, **goal)


@pytest.mark.parametrize(("contrast", "h"), [(1e9, 1e3), (1e-9, 1), (1, 1e12)])
@pytest.mark.parametrize("pc_type", ["cholesky", "lu", "gamg"])
def test_a_sound_solver_is_accepted_at_any_contrast(contrast, h, pc_type):
    options = {"pc_type": pc_type}
    solution = scfe.solve(wall(contrast, h), eps=1, degree=1, max_steps=0, petsc_options=options)
    expected = 1 / h + 0.25 + 0.25 / contrast
    assert solution.evaluate([2], [[1, 0.5]]) == pytest.approx(expected, rel=1e-3)
