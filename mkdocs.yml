site_name: jaxdnm
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/mathml.py]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - solving.md
  - fitting.md
  - constraints.md
  - manifolds.md
  - batches.md
  - derivatives.md
  - precision.md
  - method.md
  - benchmarks.md
  - migrating.md
  - api.md
  - layout.md
