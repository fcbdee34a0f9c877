# `make docs` builds the manual from this file.
site_name: lavstream
site_description: A streaming state estimator for power grids
use_directory_urls: false  # So that the built site works from a folder, with no server.

theme:
  name: material
  font: false  # The site loads nothing from outside.
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: README.md
  - Start:
      - start/tutorial.md
      - start/install.md
      - start/concepts.md
      - start/connect.md
  - Your data:
      - data/networks.md
      - data/meters.md
      - data/snapshots.md
      - data/sigmas.md
      - data/metering.md
      - data/node-breaker.md
      - data/check.md
      - data/simulate.md
  - Understanding results:
      - results/trust.md
      - results/tables.md
      - results/real-grids.md
      - results/health.md
      - results/advise.md
      - results/library.md
  - Live operation:
      - live/monitor.md
      - live/feeds.md
      - live/pmus.md
      - live/scada.md
      - live/merge.md
      - live/operations.md
      - live/topologies.md
      - live/runbook.md
      - live/security.md
      - live/deployment.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/settings.md
      - reference/messages.md
      - reference/binary.md
      - reference/metrics.md
      - reference/archive.md
  - Benchmarks and theory:
      - Benchmarks: benchmarks/index.md
      - benchmarks/robustness.md
      - benchmarks/speed.md
      - benchmarks/estimators.md
      - benchmarks/analysis.md
      - benchmarks/methods.md
      - benchmarks/paper.md
  - Developing:
      - developing/architecture.md
      - developing/contributing.md
