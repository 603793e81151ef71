site_name: nlpfilter
site_description: A filter line-search barrier solver for nonlinear programs
strict: true
use_directory_urls: false  # so that the site can be read from a folder

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host

hooks:
  - scripts/site_files.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Home: README.md
  - Solving:
      - interface.md
      - statuses.md
      - options.md
      - kinks.md
      - units.md
      - cones.md
      - compiled.md
      - cache.md
      - stages.md
      - cluster.md
      - games.md
      - export.md
      - laws.md
      - rules.md
      - notebooks/README.md
  - Other ways in:
      - from-scipy.md
      - from-cyipopt.md
      - ampl.md
      - pyomo.md
      - casadi.md
      - files.md
      - callbacks.md
      - quadratic-programs.md
  - Tools:
      - journals.md
      - plots.md
      - plots/README.md
      - cli.md
      - batches.md
      - problems.md
      - models.md
  - Measurements:
      - results.md
      - race.md
  - How it works:
      - architecture.md
      - method.md
      - devices.md
      - trust-region.md
      - sparsity.md
      - linear-algebra.md
      - native.md
      - CONTRIBUTING.md
  - reference.md
