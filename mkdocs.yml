site_name: jaxdnm
site_dir: build/site
use_directory_urls: false
theme:
  font: false
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension
  - pymdownx.superfences
  - tables
  - toc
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
  - estimators.md
  - distances.md
  - solving.md
  - fitting.md
  - uncertainty.md
  - constraints.md
  - cones.md
  - sparse.md
  - manifolds.md
  - batches.md
  - performance.md
  - derivatives.md
  - experiments.md
  - precision.md
  - method.md
  - benchmarks.md
  - migrating.md
  - api.md
  - layout.md
