site_name: pymfb
site_description: Matching for balance in Python
docs_dir: website
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: |
  /hooks.py
  /completed.py
  __pycache__/
hooks: [website/hooks.py]
extra_css: [style.css]
validation: { links: { anchors: warn }, nav: { omitted_files: warn } }
theme: { name: readthedocs, highlightjs: false, navigation_depth: 2 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [website/completed.py]
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - tables
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc
nav:
  - Start: README.md
  - Vignettes:
      - vignettes/1-a-whole-study.md
      - vignettes/2-choosing.md
      - vignettes/3-checking-with-r.md
      - vignettes/4-the-papers-simulations.md
      - vignettes/5-studies-as-they-come.md
  - Manual:
      - docs/data.md
      - docs/matching.md
      - docs/overlap.md
      - docs/learning.md
      - docs/distances.md
      - docs/extensions.md
      - docs/outcomes.md
      - docs/inference.md
      - docs/cautions.md
      - docs/tables.md
      - docs/r-bridge.md
      - docs/saving.md
      - docs/speed.md
  - Reference:
      - docs/api.md
      - docstrings.md
      - CHANGELOG.md
  - Inside:
      - docs/solver.md
      - docs/architecture.md
      - CONTRIBUTING.md
