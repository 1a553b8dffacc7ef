"""How much water does a river lose to a drainage canal, and which uncertainty decides it?"""

from pathlib import Path

import scfe_dolfinx as scfe

DAY = 86400

problem = scfe.read_problem(Path(__file__).with_name("problem.toml"))
solution = scfe.solve(problem, qtol=1e-3)

seepage = solution.quantities["from_river"]
mean, std, error = DAY * seepage.mean, DAY * seepage.std, DAY * seepage.error_bound
shares = seepage.sobol().total

if problem.msh.comm.rank == 0:
    print(f"Seepage from the river: {mean:.2f} m^3 a day for each metre of bank, std {std:.2f}")
    print(f"The computation is off by at most {error:.2g}")
    for name in sorted(shares, key=shares.get, reverse=True):
        print(f"  {name:<10}{shares[name]:6.1%} of the variance")
