"""How warm is the cooled edge of the NAFEMS T4 plate, with uncertain steel and cooling?"""

from pathlib import Path

import scfe_dolfinx as scfe

# The benchmark's k, h and coolant temperature, and its result.
BENCHMARK = [52, 750, 0]
PUBLISHED = 18.3

problem = scfe.read_problem(Path(__file__).with_name("problem.toml"))
solution = scfe.solve(problem, qtol={"T_edge": 0.01})
edge = solution.quantities["T_edge"]

# The edge is coldest with the poorest conductor and the strongest, coldest cooling.
cases = [BENCHMARK, [43, 900, -5], [61, 600, 5]]
benchmark, coldest, warmest = edge(cases)

if problem.msh.comm.rank == 0:
    print(f"With the benchmark's data: {benchmark:.2f} deg C (NAFEMS gives {PUBLISHED})")
    print(f"With uncertain data: from {coldest:.1f} to {warmest:.1f} deg C")
    print(f"The computation is off by about {edge.error_bound:.2g} deg C at most")
