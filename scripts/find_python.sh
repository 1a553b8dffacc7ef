#!/bin/sh
# Print the path of a Python 3.12 or later, preferring an active one that has DOLFINx 0.11.
# If PYTHON is set, only that interpreter is considered.

recent='import sys, venv; assert sys.version_info >= (3, 12); print(sys.executable)'
has_dolfinx='from mpi4py import MPI; import dolfinx; assert dolfinx.__version__.startswith("0.11.")'

if [ -n "${PYTHON:-}" ]; then
    "$PYTHON" -c "$recent" 2>/dev/null && exit
    echo "PYTHON=$PYTHON is not a Python 3.12 or later: name one that is, or unset PYTHON." >&2
    exit 1
fi

for python in python3 python; do
    "$python" -c "$has_dolfinx; $recent" 2>/dev/null && exit
done

# Debian and Ubuntu ship ensurepip apart, and no environment can be made without it.
for python in python3 python python3.12 python3.13 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3 \
    "${XDG_DATA_HOME:-$HOME/.local/share}"/uv/python/*/bin/python3 \
    /usr/local/bin/python3 /usr/bin/python3 /opt/*/bin/python3; do
    "$python" -c "import ensurepip; $recent" 2>/dev/null && exit
done

echo "Found no Python 3.12 or later with venv and ensurepip (Debian, Ubuntu: python3-venv):" \
    "install one, or set PYTHON=/path/to/python." >&2
exit 1
