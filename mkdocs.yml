site_name: nuflare
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            force_inspection: true
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Using it: [results.md, light_curves.md, spectra_and_periods.md, messengers.md, clusters.md]
  - Input: [data.md, source_lists.md, maps_and_curves.md]
  - Reference: [commands.md, api.md, reference.md]
  - How it works: [method.md, background.md, honest_p_values.md, algorithms.md]
  - Evidence: [validation.md, performance.md, txs.md, paper.md]
  - Developing: [contributing.md, code.md]
extra_css:
  - tables.css
