# promtool test rules monitoring/alerts_test.yml
# Each alert is silent at the first time, and fires at the second.
rule_files: [alerts.yml]
evaluation_interval: 5m

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="sitefit"}'
        values: 1x9 0x20
      - series: 'up{job="other"}'
        values: 0x30
    alert_rule_test:
      - {alertname: SitefitConsoleDown, eval_time: 10m}
      - alertname: SitefitConsoleDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: sitefit}
            exp_annotations:
              summary: The console is down, so no flag is raised and no snapshot is refreshed.

  - interval: 1m
    input_series:
      - series: 'sitefit_worker_up'
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: SitefitWorkerDown, eval_time: 10m}
      - alertname: SitefitWorkerDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The worker is down. Run `sitefit-site doctor`.

  - interval: 1m
    input_series:
      - series: 'sitefit_audit_up'
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: SitefitAuditDown, eval_time: 10m}
      - alertname: SitefitAuditDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The audit log cannot be written, so the site releases nothing.

  - interval: 1m
    input_series:
      - series: 'sitefit_audit_chain_intact'
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: SitefitAuditChainBroken, eval_time: 5m}
      - alertname: SitefitAuditChainBroken
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The audit chain does not verify. Run `sitefit-site audit verify`.

  - interval: 5m
    input_series:
      - series: 'sitefit_audit_verified_timestamp_seconds'
        values: 0x400
    alert_rule_test:
      - {alertname: SitefitAuditChainUnchecked, eval_time: 23h}
      - alertname: SitefitAuditChainUnchecked
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The audit chain has not been checked for a day.

  - interval: 1m
    input_series:
      - series: 'sitefit_audit_backlog_rows{reader="stream"}'
        values: 0+100x60
    alert_rule_test:
      - {alertname: SitefitAuditBacklog, eval_time: 35m}
      - alertname: SitefitAuditBacklog
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, reader: stream}
            exp_annotations:
              summary: The stream has fallen behind the audit log.

  - interval: 1m
    input_series:
      - series: 'sitefit_open_flags{kind="replay", urgent="true"}'
        values: 0x9 1x20
      - series: 'sitefit_open_flags{kind="volume", urgent="false"}'
        values: 1x30
    alert_rule_test:
      - {alertname: SitefitUrgentFlag, eval_time: 5m}
      - alertname: SitefitUrgentFlag
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, urgent: "true", kind: replay}
            exp_annotations:
              summary: An urgent flag (replay) awaits a steward.

  - interval: 5m
    input_series:
      - series: 'sitefit_open_flags{kind="volume", urgent="false"}'
        values: 1x900
    alert_rule_test:
      - {alertname: SitefitFlagIgnored, eval_time: 71h}
      - alertname: SitefitFlagIgnored
        eval_time: 73h
        exp_alerts:
          - exp_labels: {severity: warning, urgent: "false", kind: volume}
            exp_annotations:
              summary: A flag (volume) has been open for three days.

  - interval: 1m
    input_series:
      - series: 'sitefit_requests_total{action="hello", decision="denied"}'
        values: 0+30x20 600+120x30
      - series: 'sitefit_requests_total{action="round", decision="allowed"}'
        values: 0+600x50
    alert_rule_test:
      - {alertname: SitefitManyDenials, eval_time: 20m}
      - alertname: SitefitManyDenials
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, decision: denied}
            exp_annotations:
              summary: More than one request a second is being denied.

  - interval: 1m
    input_series:
      - series: 'sitefit_requests_total{action="round", decision="failed"}'
        values: 0x19 0+1x20
    alert_rule_test:
      - {alertname: SitefitRequestsFailing, eval_time: 20m}
      - alertname: SitefitRequestsFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, decision: failed}
            exp_annotations:
              summary: Requests are failing through a fault at this site.

  - interval: 1m
    input_series:
      - series: 'sitefit_request_seconds_bucket{action="round", le="60.0"}'
        values: 0+1x40 40x80
      - series: 'sitefit_request_seconds_bucket{action="round", le="300.0"}'
        values: 0+1x120
      - series: 'sitefit_request_seconds_bucket{action="round", le="+Inf"}'
        values: 0+1x120
    alert_rule_test:
      - {alertname: SitefitSlowRounds, eval_time: 40m}
      - alertname: SitefitSlowRounds
        eval_time: 100m
        exp_alerts:
          - exp_labels: {severity: warning, action: round}
            exp_annotations:
              summary: One round in ten takes over a minute.

  - interval: 1m
    input_series:
      - series: 'sitefit_sandbox_kills_total{cause="forbidden-call"}'
        values: 0x9 1x20
    alert_rule_test:
      - {alertname: SitefitSandboxViolation, eval_time: 5m}
      - alertname: SitefitSandboxViolation
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, cause: forbidden-call}
            exp_annotations:
              summary: A compute process was killed for a forbidden system call.

  - interval: 1m
    input_series:
      - series: 'sitefit_sandbox_kills_total{cause="time-cap"}'
        values: 0x9 1x9 4x9
    alert_rule_test:
      - {alertname: SitefitComputeLost, eval_time: 15m}
      - alertname: SitefitComputeLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, cause: time-cap}
            exp_annotations:
              summary: Compute processes keep being lost (time-cap).

  - interval: 1m
    input_series:
      - series: 'sitefit_snapshot_age_seconds{study="3fa9c1d20b7e"}'
        values: 15551400+60x30
    alert_rule_test:
      - {alertname: SitefitSnapshotOld, eval_time: 5m}
      - alertname: SitefitSnapshotOld
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: info, study: 3fa9c1d20b7e}
            exp_annotations:
              summary: The snapshot of study 3fa9c1d20b7e is over 180 days old.

  - interval: 1m
    input_series:
      - series: 'sitefit_certificate_expiry_timestamp_seconds{part="gateway"}'
        values: 2592600x30
    alert_rule_test:
      - {alertname: SitefitCertificateExpiring, eval_time: 5m}
      - alertname: SitefitCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, part: gateway}
            exp_annotations:
              summary: The gateway's TLS certificate expires within 30 days.
