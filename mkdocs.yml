site_name: jaxqo
theme: readthedocs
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
            heading_level: 3
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - Getting started: index.md
  - Guides:
      - Structures: structures.md
      - Random vibration: random-vibration.md
      - Parameters: parameters.md
      - Constraints and unstable poles: constraints.md
      - Discrete time and layers: discrete.md
      - Trusting a result: trust.md
      - Derivatives and tuning: derivatives.md
      - Devices: devices.md
      - Files and the command line: files.md
      - Handing a model on: handing-on.md
      - From MATLAB and pyMOR: migrating.md
  - Reference:
      - Choosing a solver: solvers.md
      - Limits: limits.md
      - Performance: performance.md
      - The mathematics: mathematics.md
      - The paper reproduced: paper.md
      - API: api.md
      - Architecture: architecture.md
