site_name: klbary_jax
theme:
  name: readthedocs
  highlightjs: false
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
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - mathematics.md
  - recipes.md
  - models.md
  - solvers.md
  - beliefs.md
  - dates.md
  - jumps.md
  - scenarios.md
  - likelihoods.md
  - reports.md
  - data.md
  - estimation.md
  - saving.md
  - cache.md
  - devices.md
  - performance.md
  - paper.md
  - architecture.md
  - api.md
