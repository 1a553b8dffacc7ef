"""Time and peak memory of whole runs on large meshes, and of others against release 0.2.

Every run is a process of its own, from its start to its exit, with one thread on each rank and a
warm form cache. "script" reads the problem, solves it with its quantities and saves the result.
"command" is `scfe run`, which also draws and exports; its peak leaves out the process that renders.
"plain" reads the same mesh and makes one degree-2 DOLFINx solve with CG and multigrid. The peak is
the resident memory of the largest rank.

Outside the timing, each result's quantities are compared with those of large_truth.py. The table
gives the comparison that comes nearest to failing: the error, the bar and the allowance, as shares
of the value. The benchmark needs Gmsh's Python module.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from release import exported, python_output
from timing import alone, print_head, print_row

HERE = Path(__file__).resolve().parent
QTOL = (("qtol", 0.01),)
PLAIN_ERROR = 0.01  # A plain solve that errs by more than this share has solved another problem.
SMALL_BLOCKS = (8, 8, 8)
COARSE = 4  # The factor on the cells' size in a small mesh of the heat sink.


@dataclass(frozen=True)
class Subject:
    """A built-in problem or a file of large/, with the options of its run.

    Attributes:
        size: The divisions of blocks.geo, or a factor on the size of another file's cells.
        small: The size for warming the cache, and for a quick trial.
        truth: The size, the degree and whether to solve directly, for the true values.
    """

    name: str
    options: tuple = ()
    size: tuple | float = 1
    small: tuple | float = 1
    truth: tuple = (1, 4, True)


BLOCKS = Subject("blocks", QTOL, (28, 30, 30), SMALL_BLOCKS, ((16, 4, 16), 4, True))
SINK = Subject("sink", QTOL, small=COARSE, truth=(1, 3, False))
SMOOTH = ("inclusion", "kl5", "kl11", "fourier20")
AGAINST_RELEASE = {
    "pkg": Subject("pkg"),
    "pkg-qtol": Subject("pkg", QTOL),
    "thin_layer": Subject("thin_layer", QTOL, truth=(0.25, 4, True)),
    "conductivities": Subject("conductivities", QTOL),
    **{name: Subject(name) for name in (*SMOOTH, "block", "fin")},
    **{f"{name}-per-point": Subject(name, (("meshes", "per-point"),)) for name in SMOOTH},
}
CASES = ["blocks", "sink", "million", "ranks", *AGAINST_RELEASE]


def write_mesh(name, size, folder):
    """Mesh a .geo file of large/ into a folder."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if isinstance(size, tuple):
        for axis, divisions in zip("xyz", size, strict=True):
            gmsh.parser.setNumber(f"n{axis}", [divisions])
    else:
        gmsh.option.setNumber("Mesh.MeshSizeFactor", size)
    gmsh.merge(str(HERE / "large" / f"{name}.geo"))
    gmsh.model.mesh.generate(3)
    gmsh.write(str(folder / f"{name}.msh"))
    cells = len(gmsh.model.mesh.getElementsByType(4)[0])
    gmsh.finalize()
    return cells


def true_values(*arguments):
    """What `large_truth.true_values` returns. Only a child may load MPI, since we start mpirun."""
    import large_truth

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Gmsh tells of every file that it reads.
    return large_truth.true_values(*arguments)


def nearest_miss(path, truth):
    """Whether a saved result converged, and the (error, bar, allowance) nearest to a miss."""
    import scfe_dolfinx as scfe

    solution, rows = scfe.load(path), []
    for y, name, value, allowance in truth:
        quantity = solution.quantities[name]
        figures = abs(quantity(y) - value), quantity.error_bound or 0.0, allowance
        rows.append([figure / abs(value) for figure in figures])
    return solution.converged, max(rows, key=lambda row: row[0] / (row[1] + row[2]))


@dataclass(frozen=True)
class Run:
    """The figures of one process. `solve` is the part of its seconds that the solve took."""

    label: str
    seconds: float
    peak: float
    solve: float | None = None


@dataclass(eq=False)
class Bench:
    """Makes each mesh, each true value and each run once, and prints a row for each run."""

    folder: Path
    quick: bool
    failures: list = field(default_factory=list)

    def __post_init__(self):
        for name in ("problem", "truth", "warm", "measured"):
            setattr(self, name, cache(getattr(self, name)))

    def problem(self, name, size):
        """What the processes are given for a problem, and how the table calls it."""
        if not is_file(name):
            return name, name
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        cells = alone(write_mesh, name, size, folder)
        return shutil.copy(HERE / "large" / f"{name}.toml", folder), f"{name}, {cells:,} cells"

    def truth(self, name, size, degree, direct):
        """The true values of a problem."""
        return alone(true_values, self.problem(name, size)[0], degree, direct)

    def warm(self, name, size, options, package):
        """Compile the forms of a problem."""
        with tempfile.TemporaryDirectory(dir=self.folder) as out:
            arguments = self.problem(name, size)[0], dict(options, max_steps=0), out
            timed("large_run.py", "solve", json.dumps(arguments), package=package)

    def plain(self, subject):
        """The plain solve of a file."""
        timed("plain_solve.py", self.problem(subject.name, subject.small)[0])
        path, title = self.problem(subject.name, subject.small if self.quick else subject.size)
        seconds, figures = timed("plain_solve.py", path)
        truth = self._truth_of(subject)
        centre = [row for row in truth if row[0] == truth[0][0]]
        error = max(abs(figures["values"][name] / value - 1) for _, name, value, _ in centre)
        if error > PLAIN_ERROR:
            self.failures.append(f"the plain solve of {subject.name}")
        run = Run(f"plain ({figures['multigrid']})", seconds, figures["peak"])
        _print(title, run, None, f"{error:.1e}")
        return run

    def run(self, subject, kind, against=None, ranks=1, package=None):
        """Print a run with its ratios to another, and return it; or `None` if it failed."""
        size = subject.small if self.quick else subject.size
        title = self.problem(subject.name, size)[1]
        title += "".join(f", {name}={value}" for name, value in subject.options)
        run, verdict = self.measured(subject, size, kind, ranks, package)
        if run:
            _print(title, run, against, verdict)
        else:
            print_row(title, verdict, *[""] * 8)
        return run

    def measured(self, subject, size, kind, ranks, package):
        """A run, and the words on its true error."""
        label = kind + f" on {ranks} ranks" * (ranks > 1) + " of release 0.2" * bool(package)
        with tempfile.TemporaryDirectory(dir=self.folder) as out:
            arguments = self.problem(subject.name, size)[0], dict(subject.options), out
            task = "command" if kind == "command" else "solve", json.dumps(arguments)
            try:
                self.warm(subject.name, subject.small, subject.options, package)
                seconds, figures = timed("large_run.py", *task, package=package, ranks=ranks)
            except subprocess.CalledProcessError as error:
                self.failures += [] if package else [subject.name]
                return None, f"{label} fails with status {error.returncode}"
            path = Path(out) / "solution.npz"
            converged, (error, bar, allowance) = alone(nearest_miss, path, self._truth_of(subject))
        fault = "not converged" if not converged else "MISSED" if error > bar + allowance else ""
        if fault and not package:
            self.failures.append(subject.name)
        verdict = f"{error:.1e}, {bar:.1e}, {allowance:.1e} {fault}".strip()
        return Run(label, seconds, figures["peak"], figures["solve"]), verdict

    def _truth_of(self, subject):
        size, *how = subject.truth
        # The polygons of a coarser mesh are another domain, so the truth must follow it.
        follows = self.quick and size == subject.size
        return self.truth(subject.name, subject.small if follows else size, *how)


def is_file(name):
    """Whether a problem is one of large/, and not a built-in one."""
    return (HERE / "large" / f"{name}.toml").exists()


def timed(script, *arguments, **options):
    """The seconds of a process that runs a script, and the figures in its last line."""
    started = time.perf_counter()
    output = python_output(HERE / script, *arguments, **options)
    return time.perf_counter() - started, json.loads(output.splitlines()[-1])


def _print(title, run, against, verdict):
    solve = f"{run.solve:.2f}" if run.solve else ""
    ratios = [""] * 4
    if against:
        of_solves = f"{run.solve / against.solve:.2f}" if against.solve else ""
        of_runs = f"{run.seconds / against.seconds:.2f}", f"{run.peak / against.peak:.2f}"
        ratios = [against.label, *of_runs, of_solves]
    print_row(title, run.label, f"{run.seconds:.1f}", f"{run.peak:.2f}", solve, *ratios, verdict)


def compare(bench, case, release):
    """Print the rows of one case."""
    subject = AGAINST_RELEASE.get(case, SINK if case == "sink" else BLOCKS)
    plain = bench.plain(subject) if case in ("blocks", "sink") else None
    for kind in ("script", "command") if is_file(subject.name) else ("script",):
        if plain:
            bench.run(subject, kind, plain)
        elif case == "million":
            tenth = bench.run(replace(subject, size=(26, 26, 25)), kind)
            tenth = tenth and replace(tenth, label="a tenth of the cells")
            bench.run(replace(subject, size=(56, 55, 55), small=(18, 17, 17)), kind, tenth)
        elif case == "ranks":
            bench.run(subject, kind, bench.run(subject, kind), ranks=2)
        else:
            bench.run(subject, kind, release and bench.run(subject, kind, package=release))


def main():
    """Print the table, and exit with an error if a run of the present code fails or misses."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help=f"from {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="small meshes, for a trial")
    parser.add_argument("--no-release", action="store_true", help="time only the present code")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}: choose from {', '.join(CASES)}")

    figures = "Seconds", "Peak, GB", "Seconds of the solve"
    ratios = "Against", "Ratio of seconds", "Ratio of peaks", "Ratio of solves"
    print_head("Problem", "Run", *figures, *ratios, "Error, bar, allowance")
    with tempfile.TemporaryDirectory() as folder, exported("0.2") as release:
        bench = Bench(Path(folder), arguments.quick)
        for case in arguments.cases:
            compare(bench, case, None if arguments.no_release else release)
    if bench.failures:
        sys.exit(f"These failed or missed: {', '.join(dict.fromkeys(bench.failures))}")


if __name__ == "__main__":
    main()
