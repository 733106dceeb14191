site_name: vamp-torch
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [manual.css]
hooks: [scripts/manual_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            members: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - Overview: overview.md
  - results.md
  - Learning:
      - fit.md
      - uncertainty.md
      - training.md
      - in-a-model.md
      - without-x.md
  - Manual:
      - algorithm.md
      - models.md
      - own-parts.md
      - solve.md
      - photographs.md
      - images.md
      - scans.md
      - tables.md
      - wireless.md
      - convergence.md
      - cuda.md
      - speed.md
      - command-line.md
      - files.md
      - data.md
      - coming-from.md
      - architecture.md
      - changelog.md
  - Reference:
      - reference/networks.md
      - reference/estimators.md
      - reference/priors.md
      - reference/channels.md
      - reference/operators.md
      - reference/tools.md
      - reference/training.md
