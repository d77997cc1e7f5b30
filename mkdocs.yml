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
  - Start here: index.md
  - Guide: [guide/video.md, guide/file.md, guide/live.md, guide/animation.md, guide/robot.md, guide/data_set.md, guide/research.md]
  - "Reference: recordings": [install.md, commands.md, video.md, cameras.md, files.md, skeletons.md, rotations.md, hand.md, measures.md, python.md, api.md]
  - "Reference: live": [tracker.md, live.md, server.md, web.md]
  - Models and figures: [model.md, live_model.md, depth.md, trackers.md, speed.md]
  - The papers: [stgae.md, bodies.md, travelnet.md, pahmt.md, geneoh.md]
  - Training: [training.md, scaling.md]
  - The project: [architecture.md, development.md, credits.md]
