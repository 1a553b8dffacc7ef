"""The time of round parts with curved cells and with an uncertain dimension, over straight cells.

Each part is meshed by Gmsh with the same vertices at orders 1 and 2. A time covers reading the
problem file and solving, in a fresh process with a warm form cache. Each result is compared with
the closed form of the real part, at the corners of the parameters' ranges.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

from timing import alone, fastest, print_head, print_row

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import round_files

# The part, the largest size of its cells if that is not Gmsh's default, and qtol.
CASES = {
    "pipe": (round_files.PIPE, None, 1e-3),
    "cable": (round_files.CABLE, None, 1e-3),
    "tube": (round_files.TUBE, None, 1e-3),
    "ball": (round_files.BALL, None, 1e-3),
    "fine tube": (round_files.TUBE, 0.3, 1e-3),
    "large tube": (round_files.TUBE, 0.095, 1e-3),
}
# The order of the cells, and whether a dimension is uncertain.
KINDS = {"straight": (1, False), "curved": (2, False), "uncertain": (2, True)}


def run(case, kind):
    """The seconds of one run, its cells, and its true error, bar and model error as shares."""
    import scfe_dolfinx as scfe

    warnings.simplefilter("ignore")
    part, size, qtol = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        scfe.solve(scfe.read_problem(part.written(Path(folder), *KINDS[kind])), qtol=0.5)
        path = part.written(Path(folder), *KINDS[kind], size)
        started = time.perf_counter()
        problem = scfe.read_problem(path)
        solution = scfe.solve(problem, qtol=qtol)
        seconds = time.perf_counter() - started
    assert solution.converged
    ((name, (error, _)),) = round_files.true_errors(part, solution).items()
    quantity = solution.quantities[name]
    errors = error, quantity.error_bound, quantity.model_error or 0.0
    cells = problem.msh.topology.index_map(part.dim).size_global
    return seconds, cells, *(each / abs(quantity.mean) for each in errors)


def main():
    """Time each kind of each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"from {', '.join(CASES)}")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    print_head("Part", "Cells", "Kind", "Seconds", "Ratio", "True error", "Bar", "Model error")
    for case in arguments.cases:
        first = None
        for kind in arguments.kinds:
            seconds, cells, *shares = fastest(
                lambda c=case, k=kind: alone(run, c, k), lambda r: r[0]
            )
            first = first or seconds
            figures = (f"{share:.1e}" if share else "" for share in shares)
            print_row(
                case, f"{cells:,}", kind, f"{seconds:.2f}", f"{seconds / first:.2f}", *figures
            )


if __name__ == "__main__":
    main()
