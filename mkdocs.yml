site_name: torch_scbo
# `make docs` gathers the pages here, laid out as in the repository, so that their links work in both.
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - README.md
  - docs/tutorial.md
  - examples/README.md
  - Jobs:
      - docs/rewards.md
      - docs/samplewise.md
      - docs/blackbox.md
      - docs/smoothing.md
      - docs/minimize.md
  - In practice:
      - docs/closures.md
      - docs/tensorboard.md
      - docs/checkpoints.md
      - docs/frameworks.md
      - docs/distributed.md
      - docs/troubleshooting.md
  - Look up:
      - docs/api.md
      - docs/algorithm.md
      - CHANGELOG.md
  - Measurements:
      - docs/quality.md
      - docs/speed.md
      - docs/ablation.md
      - docs/paper.md
  - For contributors:
      - CONTRIBUTING.md
      - docs/internals.md
