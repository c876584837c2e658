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
  - first-calculation.md
  - command-line.md
  - python.md
  - settings.md
  - input-files.md
  - pseudopotentials.md
  - coming-from.md
  - dynamics.md
  - analysis.md
  - clusters.md
  - store.md
