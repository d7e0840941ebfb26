# Each target makes the environment that it needs, inside this folder.
PYTHON ?= python3
PIP_FLAGS ?=
install = $(@D)/bin/python -m pip install --quiet $(PIP_FLAGS)

# What environment.yml gives: cuSpatial's last release holds its users at these.
GPU_STACK ?= "numpy==2.0.*" "numba==0.61.*" "pyarrow==19.*" "pandas==2.2.*"

# Slow tests of what those libraries play no part in: the page in a browser, the CUDA text, and stopped saves.
ONLY_ONCE = --ignore tests/report/page/test_page.py --ignore tests/gpu/test_compilation.py \
	--ignore tests/gpu/test_kernels.py --ignore tests/report/test_folder.py

.PHONY: demo test test-gpu-stack lint check-gpu-calls check-arm bench

demo: .venv/product
	.venv/bin/gpufair demo -o gpufair-demo

test: .venv/tools
	.venv/bin/pytest $(PYTEST_FLAGS)

# Needs Python 3.11 or 3.12. Its compiled kernels are kept apart, as two Numbas would overwrite each other's.
test-gpu-stack: .venv-gpu-stack/tools
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-gpu-stack/kernels .venv-gpu-stack/bin/pytest -p no:cacheprovider \
		$(ONLY_ONCE) $(PYTEST_FLAGS)

lint: .venv/tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# Downloads about 3 GB. Set CUSPATIAL_SOURCE to a checkout of cuSpatial 25.04 to check its calls too.
check-gpu-calls: .venv-rapids/tools .venv-cupy/tools
	.venv-rapids/bin/python tools/check_gpu_calls.py $(if $(CUSPATIAL_SOURCE),--cuspatial-source $(CUSPATIAL_SOURCE))
	.venv-cupy/bin/python tools/check_gpu_calls.py --without-cudf
	EVERY_GPU=1 .venv-cupy/bin/pytest -q tests/gpu/test_compilation.py

# Needs Debian on x86-64, and downloads about 300 MB. Most of its minutes go to compiling under QEMU.
check-arm: .venv/product .venv-arm/tools
	.venv/bin/python tools/check_arm.py .venv-arm/python

bench: .venv/product
	.venv/bin/python bench/audits.py bench/cities/100000

.PRECIOUS: %/bin/python
%/bin/python:
	$(PYTHON) -m venv $*

.venv/product: pyproject.toml | .venv/bin/python
	$(install) --editable .
	touch $@

.venv/tools: pyproject.toml | .venv/bin/python
	$(install) --editable ".[test,lint]"
	touch $@ .venv/product

.venv-gpu-stack/tools: pyproject.toml | .venv-gpu-stack/bin/python
	$(install) --editable ".[test]" $(GPU_STACK)
	touch $@

.venv-arm/tools: pyproject.toml tools/install_arm.sh | .venv/product
	tools/install_arm.sh $(@D) .venv/bin/python
	touch $@

.venv-rapids/tools: pyproject.toml | .venv-rapids/bin/python
	$(install) --editable ".[test]" "cudf-cu12==25.4.*" "cupy-cuda12x>=13.6,<14"
	touch $@

.venv-cupy/tools: pyproject.toml | .venv-cupy/bin/python
	$(install) --editable ".[test]" "cupy-cuda12x>=14.0.1"
	touch $@
