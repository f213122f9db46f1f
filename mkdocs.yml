site_name: mfjax
theme:
  name: material
  font: false
  features: [content.code.copy, toc.integrate]  # one sidebar leaves room for the code
nav:
  - Getting started: index.md
  - From logs to a decision: engineer.md
  - From a policy to a result: researcher.md
  - The measures: measures.md
  - How near are the answers?: accuracy.md
  - The models: models.md
  - Real servers: servers.md
  - Clusters: clusters.md
  - From logs: logs.md
  - Cycles and shifts: cycles.md
  - Retries and tipping points: tipping.md
  - Scenarios, confidence and the page: decisions.md
  - Design: design.md
  - Sweeps: sweeps.md
  - Finite N: finite-n.md
  - Your own model: own-model.md
  - The paper: paper.md
  - Sharp bits: sharp-bits.md
  - Performance: performance.md
  - Reference: reference.md
  - Architecture: architecture.md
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
            separate_signature: true
            line_length: 76
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.arithmatex: {generic: true}
