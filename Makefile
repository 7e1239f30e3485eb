# Every target first sets up .venv, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: run test test-lowest lint docs options install weights figures

run: $(READY)
	$(BIN)/python evaluate.py $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

# The tests on the lowest versions that pyproject.toml allows, which Sionna does not run on.
test-lowest:
	$(PYTHON) -m venv build/lowest
	build/lowest/bin/pip install --quiet --constraint constraints-lowest.txt --editable ".[test]"
	build/lowest/bin/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

# The manual as a site, in build/site.
docs: $(READY)
	$(BIN)/mkdocs build

options: $(READY)
	$(BIN)/python -m ntfas_torch.cli.help docs/options.md

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(READY)

# The weights that ship in the package.
weights: $(READY)
	rm -rf outputs/weights
	set -e; for users in 4 8; do for model in algebraic:4 free:10; do \
	  name=$${model%:*}_k$$users; \
	  $(BIN)/python train.py system.users=$$users model.init=$${model%:*} \
	    model.layers=$${model#*:} output=outputs/weights/$$name; \
	  cp outputs/weights/$$name/best.ckpt ntfas_torch/weights/$$name.ckpt; \
	done; done

# The figures in the docs. This takes about 20 minutes on two cores.
EXPERIMENTS := paper_comparison paper_dimensions refinement dense_ports unrolling \
  large_ris impairments mobility coded throughput outage
figures: $(READY)
	set -e; for name in $(EXPERIMENTS); do \
	  $(BIN)/python evaluate.py experiment=$$name output=outputs/$$name; \
	done
	$(BIN)/python train.py experiment=site output=outputs/survey
	$(BIN)/python evaluate.py experiment=site checkpoint=outputs/survey/best.ckpt output=outputs/site
	$(BIN)/python evaluate.py "receivers=[bals,refined,crb_known_symbols]" design=none frames=2000 \
	  "snr_db=[-10:2.5:20]" "catalog.bals.label=BALS, the paper's receiver" output=outputs/headline
	$(BIN)/python train.py experiment=site output=outputs/survey
	$(BIN)/python evaluate.py experiment=site checkpoint=outputs/survey/best.ckpt output=outputs/site
	set -e; for figure in docs/figures/*/*.png; do cp outputs/$${figure#docs/figures/} $$figure; done

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
