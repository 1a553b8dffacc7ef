"""Time per-point meshes, a 3D run and the command line against release 0.1, on one core.

Solves have the default degree 2, no quantities and a warm form cache. `evaluate` and then
`gradient` are timed once on each per-point result, at one parameter value and 100,000 places.
"command" is the whole process of `scfe run kl5` with its pictures, in wall time. The true error of
each result of the present code is measured outside the timing.

The release needs about half an hour for all the cases, most of it for kl11.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

from release import exported, python_output
from timing import print_head, print_row

CASE_SCRIPT = Path(__file__).resolve().with_name("release_case.py")
PER_POINT = {"meshes": "per-point", "rtol": 1e-2}
# The options of each case. Those of the command are its defaults.
CASES = {
    "inclusion": PER_POINT,
    "kl5": PER_POINT,
    "kl11": PER_POINT,
    "cube": {"rtol": 0.02},
    "command": {"rtol": 1e-2},
}
COMMAND_ROUNDS = 4  # The first fills the caches, and the fastest counts.


def in_own_process(task, *arguments, package=None):
    """What a function of release_case.py returns."""
    output = python_output(CASE_SCRIPT, task, json.dumps(arguments), package=package)
    return json.loads(output.splitlines()[-1])


def command(rtol, package):
    """The figures of `scfe run kl5`."""
    with tempfile.TemporaryDirectory() as folder:
        options, times = ("--rtol", str(rtol), "--out", folder, "--overwrite"), []
        for _ in range(COMMAND_ROUNDS):
            started = time.perf_counter()
            python_output("-m", "scfe_dolfinx", "run", "kl5", *options, package=package)
            times.append(time.perf_counter() - started)
        figures = {"process": min(times), "pictures": len(list(Path(folder).rglob("*.png")))}
        if package:
            return figures
        return figures | in_own_process("saved", "kl5", f"{folder}/solution.npz", rtol)


def measure(name, options, package=None):
    """The figures of a case, with its true error if the code is the present one."""
    if name == "command":
        return command(options["rtol"], package)
    return in_own_process("solved", name, options, package is None, package=package)


def main():
    """Print the table, and exit with an error if a true error exceeds its bound."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"from {', '.join(CASES)}")
    parser.add_argument("--rtol", type=float, help="another tolerance, for a quick trial")
    parser.add_argument("--no-release", action="store_true", help="time only the present code")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}: choose from {', '.join(CASES)}")

    reliable = True
    print_head("Case", "Figure", "Release 0.1", "Now", "Release / now")
    with exported("0.1") as release:
        for name in arguments.cases:
            options = CASES[name] | ({"rtol": arguments.rtol} if arguments.rtol else {})
            now = measure(name, options)
            then = {} if arguments.no_release else measure(name, options, release)
            error, bound = now.pop("error"), now.pop("bound")
            reliable &= error <= bound
            for figure, own in now.items():
                label, style = (figure, ",") if isinstance(own, int) else (f"{figure}, s", ".2f")
                old = then.get(figure)
                before, ratio = (f"{old:{style}}", f"{old / own:.2f}") if old else ("", "")
                print_row(name, label, before, f"{own:{style}}", ratio)
            label = f"true error and bound at rtol={options['rtol']:g}"
            print_row(name, label, "", f"{error:.2e} and {bound:.2e}", "")
    if not reliable:
        sys.exit("A true error exceeds its bound.")


if __name__ == "__main__":
    main()
