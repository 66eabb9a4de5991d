site_name: streamflow
site_dir: build/site
use_directory_urls: false
exclude_docs: hooks.py
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions: [pymdownx.superfences, tables, toc: {permalink: true}]

validation:
  nav: {omitted_files: warn}
  links: {anchors: warn, unrecognized_links: warn}
not_in_nav: /source/

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            extensions: ["docs/hooks.py:Docstrings"]
            inherited_members: [read, with_values, component_values]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Start:
      - index.md
      - tutorial.md
      - choosing.md
      - mistakes.md
  - Data:
      - captures.md
      - looking.md
      - live-bench.md
      - mqtt.md
  - Methods:
      - any-load.md
      - netlists.md
      - direct-filter.md
      - kalman.md
      - self-tuning.md
      - sensorless-pfc.md
      - firmware.md
  - Evidence:
      - accuracy.md
      - performance.md
      - papers.md
      - studies.md
  - Reference:
      - reference.md
      - formats.md
      - writing-a-node.md
      - architecture.md
      - contributing.md
