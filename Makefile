# Every target first makes the environment in .venv. PYTHON=/path/to/python chooses its interpreter.

BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint bench env

demo: env
	"$(BIN)/scfe" run inclusion --meshes per-point --rtol 0.05 --out demo-run --overwrite

test: env
	OMP_NUM_THREADS=1 "$(BIN)/python" -m pytest -n 2 $(ARGS)

lint: env
	"$(BIN)/python" -m ruff check .
	"$(BIN)/python" -m ruff format --check .
	"$(BIN)/python" -m mypy
	"$(BIN)/lint-imports" --no-cache

bench: env
	"$(BIN)/python" benchmarks/install_peer.py
	"$(BIN)/python" benchmarks/against_peer.py $(ARGS)

env: .venv/installed

.venv/installed: pyproject.toml constraints.txt scripts/make_environment.py
	@python=$$(sh scripts/find_python.sh) && "$$python" scripts/make_environment.py
	@touch $@
