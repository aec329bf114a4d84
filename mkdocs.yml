site_name: gdinfer
theme: readthedocs
nav:
  - Start here: index.md
  - Guides:
      - Inference along descent: inference.md
      - Which engine?: engines.md
      - Long runs, stepping and warm starts: long-runs.md
      - Networks, classes and mixtures: networks.md
      - Estimators for tables: tables.md
      - Files and the command line: files.md
      - Theory against experiment: theory.md
      - Batch experiments: experiments.md
  - When the results hold: validity.md
  - The method: method.md
  - The paper reproduced: reproduction.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Map of the code: code.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
