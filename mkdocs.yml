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
      - docs/constants.md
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
      - docs/results.md
      - CHANGELOG.md
  - For contributors:
      - CONTRIBUTING.md
      - Benchmarks:
          - benchmarks/README.md
          - benchmarks/networks/README.md
          - benchmarks/training/README.md
          - benchmarks/samplewise/README.md
          - benchmarks/blackbox/README.md
          - benchmarks/pretrained/README.md
          - benchmarks/sparsity/README.md
          - benchmarks/control/README.md
          - benchmarks/speed/README.md
          - benchmarks/paper/README.md
