site_name: osls_jax
site_description: Class shares, confidence intervals and classification under open-set label shift
use_directory_urls: false  # so that the site opens from a folder, with no server
exclude_docs: "*.py"

nav:
  - Start here: index.md
  - Using it:
      - From files: command-line.md
      - From Python: api.md
      - Checked rows: checked.md
      - The classifier, without labels: classifier.md
      - Drift: drift.md
      - Cohorts and monitoring: cohorts.md
      - Many samples in one likelihood: joint.md
      - Any estimand: estimands.md
      - A rare class, and its clusters: rare.md
      - Texts: texts.md
      - Many features, small shares: harder-cases.md
      - Monte Carlo studies: studies.md
      - Two recipes: recipes.md
  - Evidence:
      - How far to trust it: trust.md
      - The paper, reproduced: paper.md
      - Speed: speed.md
      - Precision and accelerators: precision.md
      - Limits: limits.md
  - The method: method.md
  - Reference: reference.md
  - Architecture: architecture.md

theme:
  variant: classic
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - docs.mathematics:MathML  # found by `python -m zensical`, from this folder
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_named_value: false, returns_multiple_items: false}
