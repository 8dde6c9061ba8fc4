site_name: jaxlevy
site_description: Differentiable simulation of Lévy-driven SDEs in JAX
# So that the built site also opens from a folder.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
extra_css: [style.css]
exclude_docs: hooks/
hooks: [docs/hooks/formulas.py, docs/hooks/notebooks.py]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - pymdownx.highlight
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/signatures.py]
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            docstring_section_style: spacy
            heading_level: 2
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Introduction: index.md
  - Guides:
      - guides/simulate.md
      - guides/fit-series.md
      - guides/fit-options.md
      - guides/own-model.md
      - extending.md
  - Models:
      - measures.md
      - custom-measures.md
      - jump-diffusions.md
  - Simulating:
      - simulation.md
      - schemes.md
      - tabulated.md
      - sobol.md
      - expectation.md
      - analysis.md
      - plotting.md
  - Fitting:
      - gradients.md
      - calibration.md
      - likelihood.md
      - finance.md
      - surfaces.md
      - other-libraries.md
  - Notebooks:
      - notebooks/01_getting_started.md
      - notebooks/02_neural_sigma.md
      - notebooks/03_calibration.md
      - notebooks/04_paper.md
      - notebooks/05_jump_diffusions.md
  - Reference:
      - reference/simulation.md
      - reference/equations.md
      - reference/coefficients.md
      - reference/drivers.md
      - reference/measures.md
      - reference/schemes.md
      - reference/trackers.md
      - reference/estimation.md
      - reference/calibration.md
      - reference/finance.md
      - reference/analysis.md
      - reference/plot.md
  - About:
      - performance.md
      - limits.md
      - architecture.md
      - sources.md
