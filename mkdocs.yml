site_name: dndx
site_description: Ground truth from real raw photographs, for judging image denoisers
site_dir: build/site
use_directory_urls: false  # so that the pages also open from the disk
strict: true
exclude_docs: |
  /*.py
  /images/*.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [README.md, dndx]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /files/

nav:
  - Home: index.md
  - tutorial.md
  - Make ground truth: [shooting.md, camera.md, sources.md, calibration.md, report.md, masks.md, simulation.md]
  - Judge denoisers: [networks.md, benchmarking.md, low-light.md, exporting.md, hosting.md]
  - Work with the data: [store.md, arrays.md, reruns.md, clusters.md]
  - Methods and results: [method.md, denoisers.md, validation.md, paper.md, performance.md, benchmarks.md]
  - Reference: [commands.md, api.md, code.md, glossary.md, CHANGELOG.md]

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 2
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # The types stand in the signatures.
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
