site_name: lazycur
theme: readthedocs
nav:
  - index.md
  - sources.md
  - pca.md
  - methods.md
  - hierarchical.md
  - errors.md
  - scale.md
  - testing.md
  - command-line.md
  - saved-format.md
  - benchmarks.md
  - papers.md
  - architecture.md
  - glossary.md
  - api.md
validation:
  links:
    anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: [block, error, history, method, reads, reason, save, status, summary, toarray]
            show_root_heading: true
            show_source: false
