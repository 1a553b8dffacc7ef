"""How hot does a power module on a bracket run, and how likely is it to pass its limit?"""

from pathlib import Path

import scfe_dolfinx as scfe

LIMIT = 70.0  # deg C

problem = scfe.read_problem(Path(__file__).with_name("problem.toml"))
solution = scfe.solve(problem, qtol={"T_module": 0.1})

temperature = solution.quantities["T_module"]
mean, std = temperature.mean, temperature.std
risk = temperature.exceedance(LIMIT)
# The poorest conductors, the most power and the warmest wall.
worst = temperature([143, 3, 12, 45])

if problem.msh.comm.rank == 0:
    print(f"Module temperature: {mean:.1f} deg C, std {std:.1f}, and {worst:.1f} deg C at worst")
    print(f"The computation is off by at most {temperature.error_bound:.2g} deg C")
    print(f"Chance of passing {LIMIT:g} deg C: from {risk.low:.1%} to {risk.high:.1%}")
