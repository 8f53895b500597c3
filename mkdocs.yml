site_name: fdejax
site_description: Stability maps, simulation and fitting for fractional delay equations, from the equations alone.

nav:
  - Gallery: index.md
  - Getting started: start.md
  - Models:
      - Writing a model: models.md
      - Groups: groups.md
      - Delays: delays.md
      - Derivatives: derivatives.md
  - Analysis:
      - Equilibria and R0: equilibria.md
      - Formulas: formulas.md
      - Stability: stability.md
      - Maps: maps.md
      - Branches, cycles and chaos: dynamics.md
      - Simulation: simulation.md
      - Local sensitivity: sensitivity.md
      - Global sensitivity: global-sensitivity.md
      - What OK promises: statuses.md
  - Data and decisions:
      - Case files: case-files.md
      - Fitting: fitting.md
      - After a fit: forecasts.md
      - Optimal control: control.md
  - Running:
      - Sweeps: sweeps.md
      - Plotting: plotting.md
      - Command line: command-line.md
      - Backends and GPUs: backends.md
      - The cache: cache.md
  - Methods:
      - The adaptive solver: methods/collocation.md
      - The fixed step: methods/solver.md
      - The generated kernel: methods/kernel.md
      - Equilibria: methods/equilibria.md
      - Stability: methods/stability.md
      - Fitting: methods/fitting.md
      - Optimal control: methods/control.md
      - Bibliography: bibliography.md
      - Other tools: other-tools.md
  - Evidence:
      - The four papers: papers.md
      - Three more published models: published.md
      - The audit: audit.md
      - Benchmarks: benchmarks.md
  - Development:
      - Architecture: architecture.md
      - Extending: extending.md
      - Working on fdejax: development.md
  - Changelog: CHANGELOG.md
  - API reference: reference.md

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, search.highlight, toc.follow]

hooks: [docs/hooks.py]
watch: [fdejax]

plugins:
  - search
  - offline # the site opens from the disk, with no server
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # one entry may describe several
            extensions: [docs/hooks.py:Docstrings]
            filters: ["!^_"]
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

extra_css: [site.css]
extra_javascript: [https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js]
