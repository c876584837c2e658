site_name: daskisdf
site_description: Plane-wave hybrid DFT and ab initio molecular dynamics on Dask
theme:
  name: readthedocs
markdown_extensions:
  - admonition
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Getting started:
      - first-calculation.md
      - coming-from.md
  - Guides:
      - accuracy.md
      - kpoints-and-spin.md
      - dynamics.md
      - analysis.md
      - clusters.md
  - Reference:
      - command-line.md
      - python.md
      - settings.md
      - input-files.md
      - pseudopotentials.md
      - store.md
  - Measurements:
      - validation.md
      - performance.md
      - scaling.md
      - paper.md
  - Inside:
      - method.md
      - code-map.md
