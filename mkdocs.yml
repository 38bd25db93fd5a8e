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
  - Tutorial:
      - vignettes/1-a-whole-study.md
      - vignettes/2-choosing.md
  - How to:
      - docs/equivalents.md
      - docs/panels.md
      - vignettes/7-an-event-study.md
      - docs/curves.md
      - vignettes/8-a-dose.md
      - docs/overlap.md
      - docs/learning.md
      - docs/distances.md
      - vignettes/5-studies-as-they-come.md
      - vignettes/6-a-survival-study.md
      - docs/outcomes.md
      - docs/hidden-bias.md
      - docs/tables.md
      - docs/saving.md
      - vignettes/3-checking-with-r.md
      - docs/dask.md
  - Reference and derivations:
      - docs/api.md
      - docstrings.md
      - docs/data.md
      - docs/cautions.md
      - docs/extensions.md
      - docs/speed.md
      - docs/matching.md
      - docs/inference.md
      - vignettes/4-the-papers-simulations.md
      - CHANGELOG.md
  - For contributors:
      - CONTRIBUTING.md
      - docs/architecture.md
      - pymfb/_solve/README.md
