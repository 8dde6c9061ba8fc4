site_name: jaxlevy
site_description: Differentiable simulation of Lévy-driven SDEs in JAX
theme:
  name: material
  font: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(fingerprint|follow)$"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Models:
      - measures.md
      - custom-measures.md
  - Simulating:
      - simulation.md
      - jump-diffusions.md
      - schemes.md
      - tabulated.md
      - sobol.md
      - expectation.md
  - Fitting:
      - gradients.md
      - calibration.md
      - likelihood.md
      - finance.md
      - surfaces.md
  - other-libraries.md
  - analysis.md
  - plotting.md
  - performance.md
  - limits.md
  - architecture.md
  - api.md
