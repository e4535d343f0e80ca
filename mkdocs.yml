site_name: otfs-torch
site_dir: build/site
use_directory_urls: false  # So that the site opens from the disk.
strict: true
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
exclude_docs: "*.py"
not_in_nav: /files/
hooks: [docs/site_pages.py]
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/package]
          options:
            docstring_options: {warnings: false}  # One line may describe several arguments.
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start: index.md
  - concepts.md
  - Tutorials:
    - tutorial-paper.md
    - tutorial-sensing.md
    - tutorial-clutter.md
    - tutorial-unrolling.md
    - tutorial-network.md
    - tutorial-whole.md
    - tutorial-prox.md
    - tutorial-memory.md
    - tutorial-interference.md
    - tutorial-recording.md
  - How to: [receivers.md, frames.md, coding.md, sweeps.md, training.md, interference.md, recordings.md, radio.md, live.md, arrays.md, sensing.md]
  - Reference: [results.md, methods.md, conventions.md, paper.md, paper-results.md, architecture.md, reference.md, changelog.md, contributing.md]
