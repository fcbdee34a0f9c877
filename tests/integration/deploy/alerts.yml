# For `promtool test rules`. Samples are 15 s apart: "0+75x40" is 5 estimates a second for 10 minutes.
# A check with no exp_alerts says that the alert is silent.
rule_files: [../../../deploy/alerts.yml]
evaluation_interval: 15s

tests:
  - name: a stream stops at 5m and is back at 10m, while another grid goes on
    interval: 15s
    input_series:
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="north"}', values: 0+75x20 1500x19 1575+75x20}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="north"}', values: 0+15x20 300x19 615+15x20}
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="south"}', values: 0+1x60}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="south"}', values: 0+15x60}
    alert_rule_test:
      - {alertname: LavstreamEstimateStale, eval_time: 6m}
      - alertname: LavstreamEstimateStale
        eval_time: 7m15s
        exp_alerts: &stale
          - exp_labels: {grid: north, severity: critical}
            exp_annotations: {summary: No worker is estimating north.}
      - {alertname: LavstreamEstimateStale, eval_time: 11m}

  - name: a worker never estimates, and is not ready until 4m
    interval: 15s
    input_series:
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="north"}', values: 0x20}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="north"}', values: 0x20}
      - {series: 'lavstream_ready{instance="a"}', values: 0x15 1x5}
    alert_rule_test:
      - {alertname: LavstreamEstimateStale, eval_time: 45s}
      - {alertname: LavstreamEstimateStale, eval_time: 2m, exp_alerts: *stale}
      - {alertname: LavstreamWorkerNotReady, eval_time: 1m}
      - alertname: LavstreamWorkerNotReady
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: Worker a is not ready.}
      - {alertname: LavstreamWorkerNotReady, eval_time: 5m}

  - name: the only worker, whose clock is ahead, dies at 5m
    interval: 15s
    input_series:
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="north"}', values: 0+75x20 stale}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="north"}', values: 7200+15x20 stale}
      - {series: 'up{instance="a",job="lavstream"}', values: 1x20 0x100}
    alert_rule_test:
      - {alertname: LavstreamNoWorker, eval_time: 5m30s}
      - {alertname: LavstreamWorkerDown, eval_time: 5m30s}
      - {alertname: LavstreamEstimateStale, eval_time: 7m, exp_alerts: *stale}
      - {alertname: LavstreamEstimateStale, eval_time: 30m, exp_alerts: *stale}
      - alertname: LavstreamNoWorker
        eval_time: 7m
        exp_alerts: &nobody
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No worker answers.}

  - name: no worker was ever found
    interval: 15s
    input_series:
      - {series: 'up{instance="x",job="other"}', values: 1x10}
    alert_rule_test:
      - {alertname: LavstreamNoWorker, eval_time: 2m, exp_alerts: *nobody}

  - name: a dies at 5m and its standby takes over
    interval: 15s
    input_series:
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="north"}', values: 0+75x20 stale}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="north"}', values: 0+15x20 stale}
      - {series: 'up{instance="a",job="lavstream"}', values: 1x20 0x20}
      - {series: 'lavstream_solve_seconds_count{instance="b",grid="north"}', values: 0x21 75+75x20}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="b",grid="north"}', values: 0x21 330+15x20}
      - {series: 'up{instance="b",job="lavstream"}', values: 1x40}
    alert_rule_test:
      - {alertname: LavstreamEstimateStale, eval_time: 4m}
      - {alertname: LavstreamEstimateStale, eval_time: 5m15s}
      - {alertname: LavstreamEstimateStale, eval_time: 8m}
      - {alertname: LavstreamNoWorker, eval_time: 8m}
      - alertname: LavstreamWorkerDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: a, job: lavstream, severity: warning}
            exp_annotations: {summary: Worker a does not answer.}

  - name: b goes idle at 2m, and keeps the gauges of a bad last snapshot
    interval: 15s
    input_series:
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="north"}', values: 0+75x60}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="north"}', values: 0+15x60}
      - {series: 'lavstream_bad_meters{instance="a",grid="north"}', values: 0x60}
      - {series: 'lavstream_exposed_meters{instance="a",grid="north"}', values: 4x60}
      - {series: 'lavstream_analysis_pending{instance="a",grid="north"}', values: 0x60}
      - {series: 'lavstream_solve_seconds_count{instance="b",grid="north"}', values: 0+75x8 600x52}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="b",grid="north"}', values: 1+15x8 121x52}
      - {series: 'lavstream_bad_meters{instance="b",grid="north"}', values: 0x7 3x52}
      - {series: 'lavstream_exposed_meters{instance="b",grid="north"}', values: 4x7 9x52}
      - {series: 'lavstream_analysis_pending{instance="b",grid="north"}', values: 0x7 1x52}
    alert_rule_test:
      - {alertname: LavstreamExposedMetersRose, eval_time: 4m}
      - {alertname: LavstreamEstimateStale, eval_time: 12m}
      - {alertname: LavstreamBadDataLasting, eval_time: 12m}
      - {alertname: LavstreamAnalysisPending, eval_time: 12m}
    promql_expr_test:
      - expr: grid:lavstream_exposed_meters:last
        eval_time: 2m30s
        exp_samples: [{labels: 'grid:lavstream_exposed_meters:last{grid="north"}', value: 4}]

  - name: lag grows on a; b catches up, c has a burst and d is always a little behind
    interval: 15s
    input_series:
      - {series: 'lavstream_consumer_lag{instance="a"}', values: 0+10x40}
      - {series: 'lavstream_consumer_lag{instance="b"}', values: 9000-100x40}
      - {series: 'lavstream_consumer_lag{instance="c"}', values: 0x20 300 600 300 100 0x20}
      - {series: 'lavstream_consumer_lag{instance="d"}', values: 5x40}
    alert_rule_test:
      - {alertname: LavstreamLagGrowing, eval_time: 2m}
      - alertname: LavstreamLagGrowing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: Worker a is 240 snapshots behind and not catching up.}

  - name: from 5m north's estimates fail in three ways; south's do so only for a moment
    interval: 15s
    input_series:
      - {series: 'lavstream_solve_seconds_count{grid="north"}', values: 0+75x40}
      - {series: 'lavstream_snapshots_total{grid="north",outcome="ok"}', values: 0+75x20 1500x20}
      - {series: 'lavstream_snapshots_total{grid="north",outcome="unobservable"}', values: 0x20 25+25x20}
      - {series: 'lavstream_snapshots_total{grid="north",outcome="partial"}', values: 0x20 25+25x20}
      - {series: 'lavstream_snapshots_total{grid="north",outcome="not_converged"}', values: 0x20 25+25x20}
      - {series: 'lavstream_solve_seconds_count{grid="south"}', values: 0+300x40}
      - {series: 'lavstream_snapshots_total{grid="south",outcome="unobservable"}', values: 0+1x29 129+1x10}
      - {series: 'lavstream_snapshots_total{grid="south",outcome="partial"}', values: 0+1x29 129+1x10}
      - {series: 'lavstream_snapshots_total{grid="south",outcome="not_converged"}', values: 0+1x29 129+1x10}
    alert_rule_test:
      - {alertname: LavstreamGridUnobservable, eval_time: 6m}
      - {alertname: LavstreamGridPartlyObservable, eval_time: 6m}
      - {alertname: LavstreamNotConverging, eval_time: 6m}
      - alertname: LavstreamGridUnobservable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {grid: north, outcome: unobservable, severity: critical}
            exp_annotations: {summary: The meters of north do not determine its state.}
      - alertname: LavstreamGridPartlyObservable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {grid: north, outcome: partial, severity: warning}
            exp_annotations: {summary: Some buses of north cannot be seen.}
      - alertname: LavstreamNotConverging
        eval_time: 8m
        exp_alerts:
          - exp_labels: {grid: north, outcome: not_converged, severity: critical}
            exp_annotations: {summary: Estimates of north do not converge.}

  - name: north has lasting troubles from 10m, and south has passing ones
    interval: 15s
    input_series:
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="north"}', values: 0+75x100}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="north"}', values: 0+15x100}
      - {series: 'lavstream_bad_meters{instance="a",grid="north"}', values: 0x39 1x17 0 1x20 0x20}
      - {series: 'lavstream_exposed_meters{instance="a",grid="north"}', values: 4x39 7x60}
      - {series: 'lavstream_analysis_pending{instance="a",grid="north"}', values: 0x39 1x39 0x20}
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="south"}', values: 0+75x100}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="south"}', values: 0+15x100}
      - {series: 'lavstream_bad_meters{instance="a",grid="south"}', values: 0x39 2x3 0x3 2x3 0x3 2x3 0x3 2x3 0x3 2x3 0x30}
      - {series: 'lavstream_exposed_meters{instance="a",grid="south"}', values: 20x9 0x3 20x35 25x3 20x50}
      - {series: 'lavstream_analysis_pending{instance="a",grid="south"}', values: 1x10 0x50 1x10 0x30}
    alert_rule_test:
      - {alertname: LavstreamExposedMetersRose, eval_time: 11m}
      - alertname: LavstreamExposedMetersRose
        eval_time: 13m
        exp_alerts:
          - exp_labels: {grid: north, severity: warning}
            exp_annotations: {summary: Exposed meters of north are up by 3.}
      - {alertname: LavstreamBadDataLasting, eval_time: 14m}
      - {alertname: LavstreamAnalysisPending, eval_time: 14m}
      - alertname: LavstreamAnalysisPending
        eval_time: 16m
        exp_alerts:
          - exp_labels: {grid: north, severity: warning}
            exp_annotations: {summary: Estimates of north still use an interim plan.}
      - alertname: LavstreamBadDataLasting
        eval_time: 18m
        exp_alerts:
          - exp_labels: {grid: north, severity: warning}
            exp_annotations: {summary: Readings of north keep being flagged bad.}
      - {alertname: LavstreamBadDataLasting, eval_time: 22m}
      - {alertname: LavstreamAnalysisPending, eval_time: 22m}
      - {alertname: LavstreamExposedMetersRose, eval_time: 22m}

  - name: estimates are doubtful from 5m to 10m; noise, a minute of doubt and wide bars are none
    interval: 15s
    input_series:
      - {series: 'lavstream_estimates_total{instance="a",grid="north",quality="good"}', values: 0+75x20 1500x19 1575+75x20}
      - {series: 'lavstream_estimates_total{instance="a",grid="north",quality="doubtful"}', values: 0x20 75+75x19 1500x20}
      - {series: 'lavstream_estimates_total{instance="standby",grid="north",quality="doubtful"}', values: 0x60}
      - {series: 'lavstream_estimates_total{instance="a",grid="noisy",quality="good"}', values: 0+72x60}
      - {series: 'lavstream_estimates_total{instance="a",grid="noisy",quality="doubtful"}', values: 0+3x60}
      - {series: 'lavstream_estimates_total{instance="a",grid="jumpy",quality="good"}', values: 0+75x20 1500x3 1575+75x36}
      - {series: 'lavstream_estimates_total{instance="a",grid="jumpy",quality="doubtful"}', values: 0x20 75+75x3 300x36}
      - {series: 'lavstream_estimates_total{instance="a",grid="thin",quality="degraded"}', values: 0+75x60}
      - {series: 'lavstream_estimates_total{instance="a",grid="thin",quality="doubtful"}', values: 0x60}
    alert_rule_test:
      - {alertname: LavstreamEstimateDoubtful, eval_time: 7m}
      - alertname: LavstreamEstimateDoubtful
        eval_time: 7m30s
        exp_alerts:
          - exp_labels: {grid: north, quality: doubtful, severity: warning}
            exp_annotations: {summary: Estimates of north may be wrong beyond their error bars.}
      - {alertname: LavstreamEstimateDoubtful, eval_time: 11m}

  - name: north's bias from 5m is called a drift from 12m; south's ends, and a standby's is stale
    interval: 30s
    input_series:
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="north"}', values: 0+150x60}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="north"}', values: 0+30x60}
      - {series: 'lavstream_lasting_faults{instance="a",grid="north",finding="bias"}', values: 0x9 1x13 0x36}
      - {series: 'lavstream_lasting_faults{instance="a",grid="north",finding="drift"}', values: 0x23 1x36}
      - {series: 'lavstream_lasting_faults{instance="a",grid="north",finding="network"}', values: 0x31 1x28}
      - {series: 'lavstream_solve_seconds_count{instance="a",grid="south"}', values: 0+150x60}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="a",grid="south"}', values: 0+30x60}
      - {series: 'lavstream_lasting_faults{instance="a",grid="south",finding="noisy"}', values: 0x9 1x16 0x33}
      - {series: 'lavstream_solve_seconds_count{instance="standby",grid="south"}', values: 900x60}
      - {series: 'lavstream_last_estimate_timestamp_seconds{instance="standby",grid="south"}', values: 0x60}
      - {series: 'lavstream_lasting_faults{instance="standby",grid="south",finding="noisy"}', values: 1x60}
    alert_rule_test:
      - {alertname: LavstreamLastingFault, eval_time: 19m}
      - alertname: LavstreamLastingFault
        eval_time: 21m
        exp_alerts:
          - exp_labels: {grid: north, severity: warning}
            exp_annotations: {summary: "Lasting faults in the meters or the model of north: 2."}

  - name: single rejections at 5m; skipping and a restart are none
    interval: 15s
    input_series:
      - {series: 'lavstream_snapshots_total{grid="north",outcome="rejected"}', values: 0x19 1x30}
      - {series: 'lavstream_snapshots_total{grid="north",outcome="stale"}', values: 0x19 1x30}
      - {series: 'lavstream_snapshots_total{outcome="rejected"}', values: 0x19 1x30}
      - {series: 'lavstream_snapshots_total{outcome="skipped"}', values: 0+5x50}
      - {series: 'lavstream_snapshots_total{grid="south",outcome="rejected"}', values: 7x10 0x40}
    alert_rule_test:
      - {alertname: LavstreamInputRejected, eval_time: 4m}
      - alertname: LavstreamInputRejected
        eval_time: 5m
        exp_alerts:
          - exp_labels: {grid: north, outcome: rejected, severity: warning}
            exp_annotations: {summary: Snapshots of north were rejected.}
          - exp_labels: {grid: north, outcome: stale, severity: warning}
            exp_annotations: {summary: Snapshots of north were stale.}
          - exp_labels: {outcome: rejected, severity: warning}
            exp_annotations: {summary: Snapshots of an unknown grid were rejected.}
      - {alertname: LavstreamInputRejected, eval_time: 11m}
