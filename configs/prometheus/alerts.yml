groups:
  - name: poletrack
    rules:
      - alert: PoletrackDown
        expr: up{job="poletrack"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The service does not answer. Its log says why it stopped.

      - alert: PoletrackUnhealthy
        expr: poletrack_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No solver is connected, ingest is away, or a source is set up wrongly. See /health.

      - alert: PoletrackSourceDown
        expr: poletrack_source_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The source of {{ $labels.stream }} is away or refuses us. The log has the cause."

      - alert: PoletrackLosingWindows
        expr: increase(poletrack_gaps_total{reason!="missing"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Windows were lost ({{ $labels.reason }}). For overload, add workers or raise hop."

      - alert: PoletrackSlow
        expr: histogram_quantile(0.99, rate(poletrack_latency_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One window in a hundred takes over a second. Add workers or raise hop.

      - alert: PoletrackRestarting
        expr: >-
          increase(poletrack_retries_total[15m]) > 3
          or increase(poletrack_ingest_links_total[15m]) > 3
          or changes(process_start_time_seconds{job="poletrack"}[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: Stages keep dying or hanging. Check the log and the free memory.

      - alert: PoletrackRefusing
        expr: rate(poletrack_refused_total{code!="not_open"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A client keeps being refused ({{ $labels.code }}). The log has the cause."

      - alert: PoletrackNoSamples
        expr: poletrack_streams > 0 and rate(poletrack_samples_total[5m]) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Streams are open, but no samples arrive.

      - alert: PoletrackAlarm
        expr: poletrack_alarm{kind=~"leak|silent"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.kind }} in {{ $labels.stream }}. `poletrack status` has the details."

      - alert: PoletrackCannotNotify
        expr: poletrack_unsent_alarms > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A webhook or broker does not take the alarms. They are kept, and the log says why.

      - alert: PoletrackAlarmRefused
        expr: poletrack_refused_alarms > 0
        labels: {severity: critical}
        annotations:
          summary: A target has refused an alarm for good. `poletrack status` gives the reason.

      - alert: PoletrackEvent
        expr: increase(poletrack_events_total{kind=~"shift|coincidence"}[5m]) > 0
        labels: {severity: info}
        annotations:
          summary: "A {{ $labels.kind }} was found. `poletrack subscribe --replay --events` has it."

      - alert: PoletrackMemberBehind
        expr: poletrack_lag_seconds > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A Kafka member cannot keep up with its partitions. Add members.
