# For `promtool test rules`.
rule_files:
  - ../../configs/prometheus/alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'poletrack_gaps_total{reason="overload"}', values: 0 0 0 0 2 2}
      - {series: 'poletrack_gaps_total{reason="missing"}', values: 0 1 2 3 4 5}
      - {series: 'poletrack_alarm{kind="leak", stream="main"}', values: _ _ _ _ 1 1}
      - {series: 'poletrack_source_up{stream="pump"}', values: 0 1 0 0 0 0}
      - {series: poletrack_healthy, values: 1 0 1 0 0 0}
    promql_expr_test:
      - expr: count by (alertname, reason) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: count by (alertname, reason) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="PoletrackLosingWindows", reason="overload"}', value: 1}
          - {labels: '{alertname="PoletrackSourceDown"}', value: 1}
          - {labels: '{alertname="PoletrackAlarm"}', value: 1}
          - {labels: '{alertname="PoletrackUnhealthy"}', value: 1}
