# Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN = .venv/bin
PIP = -m pip install --quiet --constraint constraints.txt
LOWEST = build/lowest
TESTS ?= tests/raster tests/results
QGIS_PYTHON ?= /usr/bin/python3
WORKERS ?= 2
DATA ?= data
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: install demo test test-lowest lint docs notebooks check-page check-qgis
install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python $(PIP) --editable .
	touch $@

# Compiling every module would take a third of the installation; the tests compile those they import.
.venv/tools-installed: PIP += --no-compile
.venv/tools-installed: .venv/installed
	$(BIN)/python $(PIP) --editable '.[test]'
	touch $@

demo: install
	$(BIN)/pm25map demo -o demo --overwrite

# A file's tests share costly fixtures, so each file stays with one worker.
# Bytecode is always kept, or every worker and child process would compile the package again.
test: .venv/tools-installed
	$(ONE_THREAD) PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses $(WORKERS) --dist loadfile

lint: .venv/tools-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site. Any warning, such as a link to a missing page or heading, is an error.
docs: install
	$(BIN)/python $(PIP) --editable '.[docs]'
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html

notebooks: .venv/tools-installed
	$(BIN)/python notebooks/refresh.py $(DATA)

# Two checks in the programs that users open our outputs with. Each leaves pictures in build/checks,
# and takes your own maps as MAPS="a.nc b.nc". They need Debian's chromium, chromium-driver and
# poppler-utils, and its python3-qgis and qgis-providers. With geckodriver, the page is checked in Firefox too.
check-page: install
	$(BIN)/python $(PIP) --editable '.[browser]'
	$(BIN)/python workflows/checks/page_in_browser.py build/checks/page $(MAPS)

check-qgis: install
	$(BIN)/python workflows/checks/exports_for_qgis.py build/checks/qgis $(MAPS)
	QT_QPA_PLATFORM=offscreen $(QGIS_PYTHON) workflows/checks/exports_in_qgis.py build/checks/qgis

# Every "name>=version" of pyproject.toml becomes "name==version", in an environment of its own.
# Torch stays as constraints.txt has it, so its lowest version is not tested: other builds bring
# gigabytes of CUDA. The lowest versions have wheels for Python 3.11 and 3.12 only.
$(LOWEST)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/"torch/d; s/^ *"\([A-Za-z0-9-]*\)>=\([0-9.]*\)",.*/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python $(PIP) --no-compile --only-binary :all: --constraint $(LOWEST)/pins.txt --editable '.[test]'
	touch $@

test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -m pytest $(TESTS)
