#!/bin/sh
# Print the path of the Python that sets up an environment: an active one that has a supported
# DOLFINx, or else any from 3.8 on. If PYTHON is set, only that interpreter is considered.
# Run this from the root of the repository.

recent='import sys; assert sys.version_info >= (3, 8)'
has_dolfinx='assert sys.version_info >= (3, 12)
from scfe_dolfinx import installation; installation.check()'
show='print(sys.executable)'

if [ -n "${PYTHON:-}" ]; then
    "$PYTHON" -c "$recent; $show" 2>/dev/null && exit
    echo "PYTHON=$PYTHON is not a Python 3.8 or later: name one that is, or unset PYTHON." >&2
    exit 1
fi

# The set-up may replace the Python in .venv, so that one cannot run it.
outside=$(printf '%s\n' "$PATH" | tr : '\n' |
    grep -Fvx -e "$PWD/.venv/bin" -e "$(pwd -P)/.venv/bin" | paste -s -d : -)
PATH=$outside

for python in python3 python; do
    "$python" -c "$recent; $has_dolfinx; $show" 2>/dev/null && exit
done

# Debian and Ubuntu ship ensurepip and pip apart, and one of them has to fetch the installer.
# A Python with neither comes last, and make_environment.py then says what it lacks.
for module in ensurepip pip sys; do
    for python in python3 python python3.14 python3.13 python3.12 python3.11 python3.10 python3.9 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3 \
        "${XDG_DATA_HOME:-$HOME/.local/share}"/uv/python/*/bin/python3 \
        /usr/local/bin/python3 /usr/bin/python3 /opt/*/bin/python3; do
        "$python" -c "$recent; import $module; $show" 2>/dev/null && exit
    done
done

echo "Found no Python 3.8 or later: install one, or set PYTHON=/path/to/python." >&2
exit 1
