site_name: torch_cnmge
site_description: Global optimisation for PyTorch
theme:
  name: readthedocs
  navigation_depth: 2

nav:
  - Getting started: index.md
  - Using it:
      - Your library: libraries.md
      - Writing objectives: objectives.md
      - Minibatches and random losses: minibatches.md
      - The engine: engine.md
      - Fits: fits.md
      - Constraints: constraints.md
      - Many problems at once: batches.md
      - Gradients through the answer: gradients.md
      - Saddles and roots: landscape.md
      - SciPy, torch.optim and BoTorch: interop.md
      - Large runs: large-runs.md
      - When something goes wrong: troubleshooting.md
  - Background:
      - The method: method.md
      - The verdict: verdict.md
      - The published method: paper.md
      - Benchmarks: benchmarks.md
  - Reference: reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/grouped_names.py]
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]
