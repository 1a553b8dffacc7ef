"""The real size of cells and facets, and averages over them, on curved and moving domains."""

import numpy as np
import pytest
import ufl
from round_parts import INNER, OUTER, mapped_box, sector

import scfe_dolfinx as scfe
from scfe_dolfinx.expressions.evaluation import Evaluation
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.problem import model_of
from scfe_dolfinx.problem.quantities import Average


def averages(tags):
    ds = ufl.Measure("ds", subdomain_data=tags)
    return {"all": Average(lambda u: u * ufl.dx), "outer": Average(lambda u: u * ds(OUTER))}


@pytest.mark.parametrize("counts", [(2, 3), (1, 2, 1)])
def test_the_average_of_a_constant_is_that_constant_in_every_shape(counts):
    """The size of the straight mesh is off by 4%, and that of the median shape by 30%."""
    msh, tags = sector(counts, 2)
    a, b = scfe.Parameter(msh, "a", (-0.2, 0.2)), scfe.Parameter(msh, "b", (-0.2, 0.1))
    x = ufl.SpatialCoordinate(msh)
    stretch = ufl.as_vector([a * x[0], abs(b) * x[1], *[0] * (len(counts) - 2)])
    problem = scfe.Problem(
        msh,
        [a, b],
        coefficient=1,
        facet_tags=tags,
        dirichlet={INNER: 3.0},
        displacement=stretch,
        quantities=averages(tags),
    )
    solution = scfe.solve(problem, qtol=1e-4)
    for quantity in solution.quantities.values():
        assert quantity(np.array([[-0.2, 0.1], [0.13, -0.07]])) == pytest.approx(3, rel=1e-4)


def test_averages_in_a_hollow_sphere_of_uncertain_size():
    def polar(s, t):
        return (1 + s) * np.sin(np.pi * t), (1 + s) * np.cos(np.pi * t)

    msh, tags = mapped_box((2, 12), polar, 3)
    k = scfe.Parameter(msh, "k", (0.8, 1.3))
    problem = scfe.Problem(
        msh,
        [k],
        coefficient=1,
        facet_tags=tags,
        dirichlet={INNER: 0.0},
        neumann={OUTER: 1.0},
        axisymmetric=True,
        displacement=(k - 1) * ufl.SpatialCoordinate(msh),
        quantities=averages(tags),
    )
    solution = scfe.solve(problem, qtol=1e-3)
    for name, factor in (("outer", 2), ("all", 4 * (1 - 9 / 14))):  # u = 4 k (1 - k / r)
        quantity = solution.quantities[name]
        assert quantity.guaranteed
        assert quantity(np.array([[0.8], [1.25]])) == pytest.approx(
            factor * np.array([0.8, 1.25]), abs=quantity.error_bound + 1e-4
        )


def test_an_average_follows_another_curvature():
    msh, tags = sector((2, 3), 2)
    problem = scfe.Problem(
        msh, [], coefficient=1, facet_tags=tags, dirichlet={INNER: 3.0}, quantities=averages(tags)
    )
    model = model_of(problem)
    curvature = model.initial.curvature
    flatter = model.with_curvature(type(curvature)(2, curvature.values / 2, curvature.rows))
    for own in (model, flatter):
        (integral,) = own.functionals["all"].integrals
        rule = Quadrature.in_cells(own.initial, own.first_mesh, np.arange(12), 6)
        values = Evaluation(
            own.functionals["all"].fields, rule.points, {own.functionals["all"].u: np.ones(1)}
        )(integral.integrand)
        assert rule.sizes @ (values[..., 0] @ rule.weights) == pytest.approx(1, rel=1e-12)
