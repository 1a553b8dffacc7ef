"""How warm is the cooled edge of the NAFEMS T4 plate, with uncertain steel and cooling?"""

from pathlib import Path

import scfe_dolfinx as scfe

# The benchmark's k, h and coolant temperature, the place that it asks for, and its result there.
BENCHMARK = [52, 750, 0]
PLACE = [[0.6, 0.2]]
PUBLISHED = 18.3

problem = scfe.read_problem(Path(__file__).with_name("problem.toml"))
solution = scfe.solve(problem, rtol=2e-3)

# The edge is coldest with the poorest conductor and the strongest, coldest cooling.
cases = [BENCHMARK, [43, 900, -5], [61, 600, 5]]
benchmark, coldest, warmest = solution.evaluate(cases, PLACE)[:, 0]

if problem.msh.comm.rank == 0:
    print(f"With the benchmark's data: {benchmark:.2f} deg C (NAFEMS gives {PUBLISHED})")
    print(f"With uncertain data: from {coldest:.1f} to {warmest:.1f} deg C")
