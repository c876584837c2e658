site_name: daskisdf
site_description: Plane-wave hybrid DFT and ab initio molecular dynamics on Dask
theme:
  name: readthedocs
markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
extra_javascript:
  - javascripts/mathjax.js
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            members_order: source
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - first-calculation.md
      - coming-from.md
  - How to:
      - convergence.md
      - accuracy.md
      - kpoints-and-spin.md
      - boundaries.md
      - relaxation.md
      - dynamics.md
      - analysis.md
      - labelling.md
      - clusters.md
  - Reference:
      - command-line.md
      - python.md
      - api.md
      - settings.md
      - input-files.md
      - pseudopotentials.md
      - functionals.md
      - store.md
  - Method and measurements:
      - method.md
      - validation.md
      - performance.md
      - scaling.md
      - paper.md
      - code-map.md
