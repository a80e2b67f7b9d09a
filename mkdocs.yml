site_name: ctmc
site_description: "Stationary distributions of large Markov chains: right, or an error."
site_dir: build/site
use_directory_urls: false # so that the site can be read from disk
exclude_docs: site/*.py
watch: [README.md, ctmc, examples, models]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Your own model:
      - your-own-chain.md
      - time.md
      - policies.md
      - On the command line: command-line.md
      - tables.md
      - prism.md
      - files.md
  - Built-in models:
      - models.md
      - conjecture.md
      - corrections.md
  - Analysis:
      - studies.md
      - limits.md
      - Exact laws: exact-laws.md
      - Error bounds: bounds.md
      - fitting.md
      - plots.md
  - Accuracy and speed:
      - solvers.md
      - devices.md
      - benchmarks.md
  - Reference:
      - Names, flags and keys: reference.md
      - api.md
      - code.md

theme:
  name: material
  font: false # nothing is fetched, neither to build the site nor to read it
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site/style.css]

hooks: [docs/site/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/api] # assembled by the hooks
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
