# The website's sidebar.
root: index
subtrees:
  - caption: Begin
    entries: [file: tutorial, file: glossary]
  - caption: How to
    entries:
      - { file: how-to/nowcast, title: Nowcast }
      - { file: how-to/scenario, title: Run a scenario }
      - { file: how-to/factors, title: Read the factors }
      - { file: how-to/anomalies, title: Find what is unusual }
      - { file: how-to/totals, title: Add up a forecast }
      - { file: how-to/policy, title: Estimate a policy's effect }
      - { file: how-to/regressors, title: Use prices and holidays }
      - { file: how-to/backtest, title: Backtest }
      - { file: how-to/compare-models, title: Compare two models }
      - { file: how-to/own-priors, title: Set your own priors }
      - { file: how-to/warnings, title: Answer a warning }
  - caption: Worked analyses
    entries: [glob: notebooks/*]
  - caption: Your data
    entries: [file: data, file: reading-files, file: seasons, file: counts, file: large-panels]
  - caption: The model
    entries: [file: model, file: fitting, file: numpyro, file: estimators, file: papers]
  - caption: Results
    entries: [file: forecasting, file: nowcasting, file: plots, file: saving]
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
