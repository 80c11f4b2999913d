# The website's sidebar.
root: index
subtrees:
  - caption: Begin
    entries: [file: tutorial, file: glossary]
  - caption: Your data
    entries: [file: data, file: reading-files, file: seasons, file: counts, file: large-panels]
  - caption: Answers
    entries: [file: factors, file: forecasting, file: nowcasting, file: checking, file: saving]
  - caption: Worked analyses
    entries: [glob: notebooks/*]
  - caption: The model
    entries: [file: model, file: fitting, file: priors, file: estimators, file: papers]
  - caption: Reference
    entries:
      - file: api
        entries:
          - file: reference/data
          - file: reference/model
          - file: reference/results
          - file: reference/estimators
          - file: reference/numpyro
      - file: command-line
      - file: limits
      - file: upgrading
  - caption: Behind the scenes
    entries: [file: benchmarks, file: sampler, file: layout]
