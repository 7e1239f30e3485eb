site_name: ntfas_torch
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: readthedocs
  navigation_depth: 2
hooks: [docs/site_pages.py]
exclude_docs: |
  *.py
  __pycache__
markdown_extensions:
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_options: { warn_unknown_params: false }

nav:
  - Learn:
      - Start: index.md
      - Tutorial: tutorial.md
      - notation.md
      - model.md
      - algorithm.md
  - Choose a receiver:
      - receivers.md
      - refined.md
      - tracking.md
      - coding.md
  - Run a study:
      - paper.md
      - studies.md
      - sizes.md
      - effects.md
      - dense-antennas.md
      - link-design.md
      - throughput.md
      - multirun.md
  - Add your own:
      - extending.md
      - training.md
      - Your own unrolled receiver: own_unrolled_receiver.md
  - Use real data:
      - decoding.md
      - sites.md
      - calibration.md
  - Look up:
      - options.md
      - results.md
      - files.md
      - benchmarks.md
      - platforms.md
      - Python: reference.md
      - Contributing: contributing.md
