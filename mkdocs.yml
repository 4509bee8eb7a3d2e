site_name: ssfilters
site_description: State-space filters that stay accurate when the model is wrong
strict: true
use_directory_urls: false
exclude_docs: __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Overview: index.md
  - Get started:
      - Choose a filter: filters.md
      - Coming from other libraries: migration.md
  - Write a model:
      - Equations: equations.md
      - Matrices, functions or statsmodels: models.md
  - Fit and check:
      - Fit a model: fitting.md
      - Use the results: results.md
      - Bayesian inference: bayes.md
      - Particle filters: particles.md
      - Error bounds: bounds.md
  - Outliers, breaks and counts:
      - Outliers and level shifts: robust.md
      - Stochastic volatility: volatility.md
      - Regime switching: regimes.md
      - Counts and skewed data: counts.md
  - Forecast:
      - Forecast a series: forecasting.md
      - Intervals, scenarios and effects: intervals.md
      - Backtests: backtests.md
      - Many series: many.md
  - Run online:
      - Updates and alarms: online.md
      - Sensor fusion and tracking: sensors.md
      - Data assimilation: largescale.md
  - Work from the shell:
      - The command line: command.md
      - Reading files: files.md
  - Worked examples:
      - Is my model too simple?: vignettes/first_fit.md
      - How large is the output gap?: vignettes/output_gap.md
      - Would a better filter help?: vignettes/nonlinear.md
      - What should Q and R be?: vignettes/tracker.md
      - How sure can I be?: vignettes/posterior.md
      - Can short series learn from each other?: vignettes/pooling.md
      - Can I trust my intervals?: vignettes/robust.md
      - Did a coefficient change?: vignettes/breaks.md
      - Does the best gain drift?: vignettes/drifting_gain.md
      - Trend inflation: vignettes/trend_inflation.md
      - Are we in a recession?: vignettes/recessions.md
      - Did the law save lives?: vignettes/counts.md
      - What will tomorrow's load be?: vignettes/load.md
      - Can I forecast a spreadsheet?: vignettes/many_series.md
      - How do I keep forecasts running?: vignettes/nights.md
      - From logs to a live tracker: vignettes/sensors.md
      - How do I follow a target that turns?: vignettes/manoeuvres.md
      - How do I filter a simulator?: vignettes/simulator.md
  - Reference:
      - "API: filters and results": api/filters.md
      - "API: models": api/models.md
      - "API: functions": api/functions.md
      - "API: large states and testbeds": api/largescale.md
      - Limits and file formats: limits.md
      - Speed: benchmarks.md
      - Accuracy: accuracy.md
  - The papers:
      - Scaled and stable gains: papers/stable_gain.md
      - The adaptive gain: papers/adaptive_gain.md
      - The suboptimal filter: papers/suboptimal.md
      - Reduced order: papers/reduced_order.md
      - Error bounds: papers/error_bounds.md
  - Development:
      - Architecture: architecture.md
      - Add a gain rule: extending.md
