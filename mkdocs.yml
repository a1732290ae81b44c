site_name: dsrf
site_description: One-step generators by rectified flow, shipped as ONNX
use_directory_urls: false # The site then also opens from a folder, with no server.
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }
theme: { name: readthedocs, highlightjs: false }
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., export]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 100
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/pictures.md
      - tutorials/table.md
      - tutorials/conditional.md
      - tutorials/policy.md
      - tutorials/diffusion.md
      - tutorials/checkerboard.md
  - Guides:
      - recipe.md
      - data.md
      - tables.md
      - conditions.md
      - policies.md
      - import.md
      - latents.md
      - scores.md
      - long-jobs.md
      - deployment.md
      - python.md
  - The paper:
      - method.md
      - study.md
      - diagnosis.md
  - Results:
      - results.md
      - speed.md
      - comparison.md
  - Reference:
      - commands.md
      - settings.md
      - api.md
      - formats.md
      - stored.md
      - glossary.md
      - upgrading.md
      - architecture.md
