site_name: jaxssm
site_description: Differentiable state space models in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

nav:
  - Getting started: index.md
  - Data: data.md
  - Components: components.md
  - Non-Gaussian models: non-gaussian.md
  - Fitting: fitting.md
  - Forecasting: forecasting.md
  - Workflow: workflow.md
  - Many series: many-series.md
  - Large models: large-models.md
  - Embedding: embedding.md
  - Compilation: compilation.md
  - Limits: limits.md
  - Method: method.md
  - Accuracy and speed: performance.md
  - From KFAS and statsmodels: translation.md
  - API reference: api.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
