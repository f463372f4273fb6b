site_name: jaxneuro
site_description: JAX models of prefrontal decision making and associative learning, from spikes to choices
use_directory_urls: false # so that the pages also open straight from a folder
strict: true
theme:
  name: material
  font: false # nothing is fetched from the network
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette: { primary: blue grey, accent: deep orange }
extra_css: [site/extra.css]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  names/*
hooks: [docs/site/hooks.py]
validation: { anchors: warn, omitted_files: warn }
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
nav:
  - Home: index.md
  - Tutorials:
      - Run and vary a circuit: tutorials/circuit.md
      - Its mean field and gradients: tutorials/meanfield.md
      - Tune a circuit by gradient: tutorials/tune.md
      - Fit your own file: tutorials/fit-file.md
      - Fit a circuit to behaviour: tutorials/fit-circuit.md
      - A circuit that learns: tutorials/learning-circuit.md
  - Gallery: gallery.md
  - Coming from:
      - Brian2: from-brian2.md
      - hBayesDM or HDDM: from-hbayesdm.md
  - Circuits:
      - Results, files and choices: simulation.md
      - Presets: presets.md
      - Your own circuit: own-circuit.md
      - Your own mechanism: own-mechanism.md
      - Mean field: meanfield.md
      - Measured mean field: measured.md
      - Large runs, GPUs and clusters: large-runs.md
      - Full disks and other machines: mishaps.md
      - Equations and constants: attractor.md
  - Behaviour:
      - Data files: data.md
      - Fitting learners: fitting.md
      - Fitting circuits: circuit-fitting.md
      - Learners and tasks: learners.md
      - Circuits that learn: learning-circuits.md
      - Diffusions: diffusions.md
      - Your own model: own-model.md
  - Published models:
      - Claims: claims.md
      - Moustafa & Maida: moustafa.md
      - Okatan: okatan.md
      - Hasselmo: hasselmo.md
      - Koene & Hasselmo: koene.md
  - Reference:
      - Names and files: reference.md
      - Classes to subclass: subclassing.md
      - Benchmarks: benchmarks.md
      - Limits: limits.md
      - Architecture: architecture.md
