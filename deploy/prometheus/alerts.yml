# Each alert has a runbook entry, under its name, in docs/metrics.md.
groups:
  - name: telnet-gateway
    rules:
      - alert: TelnetGatewayDown
        expr: up{job="telnet-gateway"} == 0 or absent(up{job="telnet-gateway"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A gateway does not answer scrapes.
          runbook: docs/metrics.md#telnetgatewaydown

      - alert: TelnetGatewayLogoutFailed
        # The second half sees a failure that came before the first scrape, as one in a recovery can.
        expr: |
          sum by (job, instance, host) (increase(telnet_gateway_logouts_total{outcome="failed"}[15m])) > 0
          or
          sum by (job, instance, host) (telnet_gateway_logouts_total{outcome="failed"}) > 0
            and on (job, instance) time() - process_start_time_seconds < 900
        labels: {severity: critical}
        annotations:
          summary: A logout failed on {{ $labels.host }}, so a job is probably left behind.
          runbook: docs/metrics.md#telnetgatewaylogoutfailed

      - alert: TelnetGatewayLineQuarantined
        expr: telnet_gateway_line_quarantined == 1
        labels: {severity: warning}
        annotations:
          summary: The line {{ $labels.host }} refuses callers until it is released.
          runbook: docs/metrics.md#telnetgatewaylinequarantined

      - alert: TelnetGatewayHostUnreachable
        expr: |
          increase(telnet_gateway_connect_errors_total[10m]) > 0
          unless increase(telnet_gateway_sessions_total[5m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Callers cannot reach {{ $labels.host }}.
          runbook: docs/metrics.md#telnetgatewayhostunreachable

      - alert: TelnetGatewayNearSessionLimit
        expr: sum without (host) (telnet_gateway_sessions_active) / telnet_gateway_sessions_limit > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A gateway has over 80% of the sessions that it may have.
          runbook: docs/metrics.md#telnetgatewaynearsessionlimit

      - alert: TelnetGatewayReloadFailed
        expr: telnet_gateway_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A gateway rejected its config file, and runs on the one before.
          runbook: docs/metrics.md#telnetgatewayreloadfailed

      - alert: TelnetGatewayAuditErrors
        expr: increase(telnet_gateway_audit_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A gateway cannot write its audit log.
          runbook: docs/metrics.md#telnetgatewayauditerrors

      - alert: TelnetGatewayJournalErrors
        expr: increase(telnet_gateway_journal_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A gateway cannot write its journal.
          runbook: docs/metrics.md#telnetgatewayjournalerrors

      - alert: TelnetGatewayCertificateExpiring
        expr: (telnet_gateway_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The certificate for {{ $labels.host }} expires within 14 days.
          runbook: docs/metrics.md#telnetgatewaycertificateexpiring
