site_name: rmbc
site_description: Robust model-based clustering, and a reproduction of the paper's study
site_dir: dist/docs
use_directory_urls: false  # so that the pages also open from disk
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
hooks: [scripts/top_level_pages.py]

# A broken link or anchor, or a page that the menu lacks, fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true

nav:
  - index.md
  - Cluster your data: [which-method.md, fit-a-table.md, read-a-fit.md, estimators.md, hard-inputs.md, robust-mixture.md]
  - Reproduce the paper: [what-reproduces.md, study.md, agreement-with-r.md]
  - Run your own study: [add-a-method.md, your-paper.md, changes.md, check-a-paper.md, from-python.md, long-runs.md]
  - Reference: [glossary.md, configuration.md, results.md, api.md, performance.md, changelog.md]
  - Change the code: [architecture.md, checks.md, robust-mixture-internals.md]
