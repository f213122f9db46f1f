site_name: mfjax
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]  # one sidebar leaves room for the code
nav:
  - Getting started: index.md
  - Walk-throughs:
      - From an access log to a sized service: engineer.md
      - From an incident log to spares: spares.md
      - From a policy to its folds: researcher.md
  - Your system:
      - Clusters: clusters.md
      - From logs: logs.md
      - Cycles and shifts: cycles.md
      - Retries and tipping points: tipping.md
      - Incidents: incidents.md
      - What is approximate: accuracy.md
  - Many designs:
      - Design: design.md
      - Sweeps: sweeps.md
  - Research:
      - Farms: models.md
      - Finite N: finite-n.md
      - Your own model: own-model.md
      - Working with JAX: jax.md
      - The paper: paper.md
  - Performance: performance.md
  - Reference: reference.md
exclude_docs: "*.py"
extra_css: [style.css]
hooks: [docs/mathml.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
            separate_signature: true
            line_length: 76
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.arithmatex: {generic: true}
validation:
  anchors: warn  # so that the strict build finds a link to a heading that is gone
