site_name: optlayers
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - Layers:
      - first-layer.md
      - problems.md
      - pytorch.md
      - backends.md
      - outside-solvers.md
      - failures.md
      - gradcheck.md
      - moving-over.md
  - Training:
      - recipes.md
      - smoothing.md
      - decisions.md
  - The tutorial:
      - tutorial.md
      - learned.md
      - declarative.md
      - studies.md
  - Inside:
      - performance.md
      - architecture.md
      - reference.md
