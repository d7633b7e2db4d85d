site_name: rls_jax
site_description: Differentiable adaptive filters in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Start: index.md
  - Using it:
      - What x and d are: signals.md
      - Choosing a filter: filters.md
      - Choosing and learning λ: forgetting.md
      - The filter as a layer: layer.md
      - Policies: policies.md
      - Echo and reverberation: audio.md
      - Recipes: recipes.md
      - Data, gaps and saving: data.md
      - Precision and limits: precision.md
      - Scaling out: scaling.md
      - Command line: cli.md
      - Coming from other libraries: migrating.md
  - Notebooks:
      - notebooks/1_getting_started.md
      - notebooks/2_learning_the_forgetting_factor.md
      - notebooks/3_lattices_and_order.md
      - notebooks/4_channels_and_sharding.md
      - notebooks/5_drifting_regression.md
      - notebooks/6_a_factor_for_each_weight.md
      - notebooks/7_a_policy_for_echo.md
      - notebooks/8_the_filter_as_a_layer.md
  - Reference:
      - API: api.md
      - Glossary: glossary.md
      - Mathematics: mathematics.md
      - Performance: performance.md
      - Experiments: experiments.md
      - Contributing: contributing.md
validation:
  anchors: warn
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
hooks: [docs/hooks.py]
exclude_docs: hooks.py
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
            separate_signature: true
            filters: ["!^_", "!^(forecast.*|observe|read|beyond_precision|least_by_signal|fresh|advance|solve|stride|period)$"]
            docstring_options:
              warn_unknown_params: false
