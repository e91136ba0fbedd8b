# `make docs` builds the site into site/. A broken link or a wrong docstring stops it.
site_name: torch-sfm
strict: true
use_directory_urls: false # so that the site also works from the disk, with no server
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the internet
extra_css: [site.css]
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Using it:
      - guide.md
      - critical.md
      - python.md
      - recipes.md
      - analysis.md
      - couplings.md
      - fermions.md
      - disorder.md
      - publishing.md
      - clusters.md
      - tutorial.md
  - The physics and the method:
      - conventions.md
      - algorithm.md
      - results.md
      - speed.md
  - Looking things up:
      - reference.md
      - api.md
      - files.md
      - upgrading.md
      - architecture.md
      - kernel.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false}
