"""How much heat does an insulated pipe lose, and which of its tolerances is worth tightening?"""

from pathlib import Path

import scfe_dolfinx as scfe

# The thickness, the eccentricity and the conductivity of the wool.
AS_DRAWN = [0.04, 0.0, 0.041]
WORST = [0.036, 0.012, 0.044]

problem = scfe.read_problem(Path(__file__).with_name("problem.toml"))
solution = scfe.solve(problem, qtol=1e-3)

loss = solution.quantities["heat_loss"]
as_drawn, worst = loss(AS_DRAWN), loss(WORST)
per_millimetre = loss.gradient(AS_DRAWN)[0] / 1000
shares = loss.sobol().total

if problem.msh.comm.rank == 0:
    print(f"Heat loss as drawn: {as_drawn:.2f} W/m, and at worst {worst:.2f} W/m")
    print(f"Heat loss within the tolerances: {loss.mean:.2f} W/m, std {loss.std:.2f}")
    print(f"The computation is off by at most {loss.error_bound:.2g} W/m")
    print(f"One more millimetre of wool saves {-per_millimetre:.2f} W/m")
    for name in sorted(shares, key=shares.get, reverse=True):
        print(f"  {name:<14}{shares[name]:6.1%} of the variance")
