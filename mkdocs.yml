site_name: mssr-torch
theme:
  name: mkdocs
  highlightjs: false # it would be fetched from the network
use_directory_urls: false # so that the built pages open from disk
extra_css: [style.css]
exclude_docs: |
  write_models.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: { warnings: false }
nav:
  - index.md
  - Start: [tutorial.md, gallery.md, examples.md, peers.md, glossary.md]
  - Guides: [series.md, values.md, anywhere.md, places.md, curves.md, classes.md, channels.md, files.md, bases.md]
  - Look up: [reference.md, api.md, models.md]
  - Background: [method.md, accuracy.md, performance.md, benchmarks.md, paper.md, contributing.md]
