site_name: optlayers
strict: true
theme:
  name: material
  font: false
  palette:
    primary: blue grey
    accent: blue
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - gallery:
      examples_dirs: docs/examples
      gallery_dirs: docs/gallery
      # The scripts are not run here, so that a build is quick. `make pictures` runs them.
      plot_gallery: false
      within_subsection_order: FileNameSortKey
      thumbnail_size: [720, 290]
      remove_config_comments: true
      download_all_examples: false
      show_signature: false
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_"]
nav:
  - Start:
      - Home: index.md
      - first-layer.md
      - moving-over.md
      - symptoms.md
  - gallery
  - Layers:
      - problems.md
      - pytorch.md
      - failures.md
      - gradcheck.md
      - backends.md
      - declarative.md
  - Training:
      - smoothing.md
      - decisions.md
      - recipes.md
      - your-data.md
  - The tutorial:
      - tutorial.md
      - learned.md
      - studies.md
  - Inside:
      - performance.md
      - architecture.md
      - reference.md
