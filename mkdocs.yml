site_name: jaxsep
site_description: Music source separation in JAX
# Pages link to files, so that the site opens from a disk.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Use:
      - separating.md
      - streaming.md
      - precision.md
      - checkpoints.md
      - model-card.md
      - evaluation.md
  - Train:
      - training.md
      - distilling.md
      - data.md
      - cluster.md
      - buckets.md
      - extending.md
  - Papers:
      - reproducing.md
      - RoFormer: models/roformer.md
      - Stripe-Transformer: models/stripe_transformer.md
      - SA-SHN: models/sa_shn.md
      - ADTDCN: models/adtdcn.md
      - MDM fusion: models/mdm_fusion.md
  - Measurements:
      - results.md
      - performance.md
  - Reference:
      - api.md
      - kernels.md
      - architecture.md
      - CONTRIBUTING.md
