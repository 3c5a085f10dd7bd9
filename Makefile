# Each target makes the virtual environment that it needs. `make PYTHON=python3.13 ...` picks the
# interpreter for a new one.
# By default it is the newest one found: JAX 0.12 needs a Python newer than 3.11, is faster on a CPU,
# and can compile for a GPU without one. PyTorch's environment takes python3.
NEWEST = $(shell for v in 3.13 3.12; do \
	PYENV_VERSION=$$v python$$v -c 'import sys; print(sys.executable)' 2>/dev/null && break; done)
PEER_PYTHON := $(or $(PYTHON),python3)
PYTHON := $(or $(PYTHON),$(NEWEST),python3)
JOBS ?= auto
DEMO := runs/demo
CLIP := "$$(.venv/bin/python -c 'from jaxsep.data.layouts import demo_clip; print(demo_clip())')"
, := ,
PYTEST := -m pytest -q -n $(JOBS) --maxprocesses 4 --dist worksteal

# pip compiles nothing below, so Python must keep the bytecode of what it does import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow test-peer compile-check lint docs peer benchmark environments

install: .venv/installed
peer: .venv-peer/installed
environments: .venv/installed .venv-peer/installed .venv-compile/installed

demo: .venv/installed
	.venv/bin/jaxsep separate --model small -o $(DEMO)/stems --overwrite $(CLIP)
	.venv/bin/python eval.py --ckpt small --data $(CLIP) --baselines --report $(DEMO)/report
	rm -rf $(DEMO)/student
	@echo "Distilling on the clip's first 3 s, without its stems. The score is on the next 1.5 s."
	.venv/bin/python train.py --config configs/wsa.py:demo --workdir $(DEMO)/student \
		--teacher small-teacher --steps 20 --set data.ignore_stems=true model.pooled_sinks=true \
		train.learning_rate=1e-5 train.validate_every=5

test: .venv/installed
	.venv/bin/python $(PYTEST) -m "not slow and not peer and not compile"

test-slow: .venv/installed
	.venv/bin/python $(PYTEST) -m "slow and not peer and not compile"

test-peer: .venv-peer/installed
	.venv-peer/bin/python $(PYTEST) -m peer

# One process: libtpu refuses to load in two at once. The empty flags keep the compiler optimising.
# With `exec`, stopping make stops the tests too.
compile-check: .venv-compile/installed
	exec env XLA_FLAGS= .venv-compile/bin/python -m pytest -q -m compile tests/compile

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: .venv/installed
	.venv/bin/mkdocs build --strict

benchmark: .venv/installed .venv-peer/installed
	.venv-peer/bin/python -m pip install -q -e ".[openvino]"
	.venv-peer/bin/python benchmarks/cpu.py --python .venv/bin/python

define environment
	$(or $(2),$(PYTHON)) -m venv $(@D)
	$(@D)/bin/python -m pip install -q --no-compile -e ".[$(1)]"
endef

.venv/installed: pyproject.toml
	$(call environment,dev$(,)docs)
	touch $@

# msst declares an older torch than the one it is compared on here, and runs on both.
.venv-peer/installed: pyproject.toml
	$(call environment,dev$(,)peer,$(PEER_PYTHON))
	$(@D)/bin/python -m pip install -q --no-deps msst==0.1.0
	touch $@

# With libtpu installed JAX looks for a TPU at start-up, so it stays out of the other environments.
.venv-compile/installed: pyproject.toml
	$(call environment,dev$(,)compilers)
	touch $@
