"""How much heat does the roof of ISO 10211, case 2, lose, and which uncertainty decides it?"""

from pathlib import Path

import scfe_dolfinx as scfe

# The standard's conductivities and outer heat transfer coefficient, and its result in W/m.
STANDARD = [1.15, 0.12, 0.029, 230, 1 / 0.06]
PUBLISHED = 9.5

problem = scfe.read_problem(Path(__file__).with_name("problem.toml"))
solution = scfe.solve(problem, qtol=1e-3)

loss = solution.quantities["heat_loss"]
standard = loss(STANDARD)
shares = loss.sobol().total

if problem.msh.comm.rank == 0:
    print(f"Heat loss with the standard's data: {standard:.2f} W/m (ISO 10211 gives {PUBLISHED})")
    print(f"Heat loss with uncertain data: {loss.mean:.2f} W/m, std {loss.std:.2f}")
    print(f"The computation is off by at most {loss.error_bound:.2g} W/m")
    for name in sorted(shares, key=shares.get, reverse=True):
        print(f"  {name:<14}{shares[name]:6.1%} of the variance")
