# docs/live/runbook.md says what each alert means and what to do. Tests: tests/integration/deploy/alerts.yml.
groups:
  - name: lavstream
    rules:
      # Several workers may serve a grid, and an idle one keeps the gauges of its last snapshot.
      # So a grid's flags are those of the worker that estimated last, within the last minute.
      - record: instance_grid:lavstream_in_charge:info
        expr: >-
          group by (instance, grid) (topk by (grid) (1,
            lavstream_last_estimate_timestamp_seconds and rate(lavstream_solve_seconds_count[1m]) > 0
          ))
      - record: grid:lavstream_bad_meters:last
        expr: >-
          max by (grid)
          (lavstream_bad_meters and on (instance, grid) instance_grid:lavstream_in_charge:info)
      - record: grid:lavstream_exposed_meters:last
        expr: >-
          max by (grid)
          (lavstream_exposed_meters and on (instance, grid) instance_grid:lavstream_in_charge:info)
      - record: grid:lavstream_analysis_pending:last
        expr: >-
          max by (grid)
          (lavstream_analysis_pending and on (instance, grid) instance_grid:lavstream_in_charge:info)
      - record: grid_finding:lavstream_lasting_faults:last
        expr: >-
          max by (grid, finding)
          (lavstream_lasting_faults and on (instance, grid) instance_grid:lavstream_in_charge:info)
      - record: grid_outcome:lavstream_estimates:share1m
        expr: >-
          sum by (grid, outcome)
          (rate(lavstream_snapshots_total{outcome=~"ok|partial|unobservable|not_converged"}[1m]))
          / on (grid) group_left ()
          (sum by (grid) (rate(lavstream_solve_seconds_count[1m])) > 0)
      - record: grid_quality:lavstream_estimates:share1m
        expr: >-
          sum by (grid, quality) (rate(lavstream_estimates_total[1m]))
          / on (grid) group_left ()
          (sum by (grid) (rate(lavstream_estimates_total[1m])) > 0)

      # It counts estimates, so a worker's wrong clock cannot hide it. A worker that is down has no
      # series, so its grids are remembered for a day.
      - alert: LavstreamEstimateStale
        expr: >-
          group by (grid) (last_over_time(lavstream_last_estimate_timestamp_seconds[1d]))
          unless on (grid) instance_grid:lavstream_in_charge:info
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No worker is estimating {{ $labels.grid }}."

      - alert: LavstreamNoWorker
        expr: absent(up{job="lavstream"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker answers.

      - alert: LavstreamWorkerDown
        expr: up{job="lavstream"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} does not answer."

      - alert: LavstreamWorkerNotReady
        expr: lavstream_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} is not ready."

      # A backlog that is being worked off, as after a restart, needs nobody.
      - alert: LavstreamLagGrowing
        expr: lavstream_consumer_lag > 25 and lavstream_consumer_lag >= lavstream_consumer_lag offset 2m
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} is {{ $value }} snapshots behind and not catching up."

      - alert: LavstreamGridUnobservable
        expr: grid_outcome:lavstream_estimates:share1m{outcome="unobservable"} > 0.1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The meters of {{ $labels.grid }} do not determine its state."

      - alert: LavstreamGridPartlyObservable
        expr: grid_outcome:lavstream_estimates:share1m{outcome="partial"} > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Some buses of {{ $labels.grid }} cannot be seen."

      - alert: LavstreamNotConverging
        expr: grid_outcome:lavstream_estimates:share1m{outcome="not_converged"} > 0.1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Estimates of {{ $labels.grid }} do not converge."

      # Noise alone makes one or two estimates in a hundred doubtful, each for one frame.
      - alert: LavstreamEstimateDoubtful
        expr: grid_quality:lavstream_estimates:share1m{quality="doubtful"} > 0.25
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Estimates of {{ $labels.grid }} may be wrong beyond their error bars."

      # The quantile keeps one clean snapshot from starting the wait again.
      - alert: LavstreamBadDataLasting
        expr: quantile_over_time(0.2, grid:lavstream_bad_meters:last[2m]) >= 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Readings of {{ $labels.grid }} keep being flagged bad."

      # A work order, not an emergency. The sum outlasts a fault that gets another name.
      - alert: LavstreamLastingFault
        expr: sum by (grid) (grid_finding:lavstream_lasting_faults:last) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Lasting faults in the meters or the model of {{ $labels.grid }}: {{ $value }}."

      # Most grids always have exposed meters. The median is what is usual, whatever dips there were.
      - alert: LavstreamExposedMetersRose
        expr: >-
          grid:lavstream_exposed_meters:last
          - quantile_over_time(0.5, grid:lavstream_exposed_meters:last[1h]) >= 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Exposed meters of {{ $labels.grid }} are up by {{ $value }}."

      - alert: LavstreamAnalysisPending
        expr: grid:lavstream_analysis_pending:last == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Estimates of {{ $labels.grid }} still use an interim plan."

      - alert: LavstreamInputRejected
        expr: >-
          sum by (grid, outcome)
          (increase(lavstream_snapshots_total{outcome=~"rejected|stale"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: 'Snapshots of {{ or $labels.grid "an unknown grid" }} were {{ $labels.outcome }}.'
