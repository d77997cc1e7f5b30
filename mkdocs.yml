site_name: stgae-jax
site_dir: build/docs
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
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
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
nav:
  - Examples: index.md
  - Using it: [install.md, commands.md, video.md, files.md, skeletons.md, python.md, rotations.md, live.md, web.md, server.md, api.md]
  - The shipped models: [trackers.md, model.md, live_model.md, depth.md, speed.md]
  - Other methods: [stgae.md, bodies.md, hand.md, travelnet.md, pahmt.md, geneoh.md]
  - Training: [training.md, scaling.md]
  - The project: [architecture.md, development.md, credits.md]
