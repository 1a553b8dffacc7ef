"""How hot does a power module on a bracket run, and how likely is it to pass its limit?"""

from pathlib import Path

import scfe_dolfinx as scfe

LIMIT = 70.0  # deg C

problem = scfe.read_problem(Path(__file__).with_name("problem.toml"))
solution = scfe.solve(problem, rtol=5e-2)

temperature = solution.quantities["T_module"]
mean, std = temperature.mean, temperature.std
risk = temperature.exceedance(LIMIT).value
# The poorest conductors, the most power and the warmest wall.
worst = temperature([143, 3, 12, 45])

if problem.msh.comm.rank == 0:
    print(f"Module temperature: {mean:.1f} +- {std:.1f} deg C, and {worst:.1f} deg C at worst")
    print(f"Chance of passing {LIMIT:g} deg C: {risk:.1%}")
