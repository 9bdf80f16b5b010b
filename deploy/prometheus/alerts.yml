# Add this file to rule_files in prometheus.yml. Each runbook_url is a path in mcring's manual: put the address at which
# your team reads the manual in front of it.
groups:
  - name: mcring
    rules:
      - alert: McringDown
        expr: up{job="mcring"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port"
          runbook_url: docs/runbook.md#the-proxy-is-down

      - alert: McringNoServers
        expr: mcring_servers_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Pool {{ $labels.pool }} has no server up"
          runbook_url: docs/runbook.md#no-server-is-up

      # Counted over the fleet, or one dead server would raise an alert for every sidecar.
      - alert: McringServerEjected
        expr: count by (job, pool, server) (mcring_server_up == 0)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} is ejected by {{ $value }} of the proxies"
          runbook_url: docs/runbook.md#a-server-is-ejected

      - alert: McringServerFlapping
        expr: max by (job, pool, server) (increase(mcring_server_ejections_total[30m])) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} keeps being ejected"
          runbook_url: docs/runbook.md#a-server-keeps-being-ejected

      - alert: McringServerSlow
        expr: |
          histogram_quantile(0.99,
            sum by (job, pool, server, le) (rate(mcring_server_latency_seconds_bucket[5m]))) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The p99 of {{ $labels.server }} is above 50 ms"
          runbook_url: docs/runbook.md#requests-are-slow

      - alert: McringRequestsFailing
        expr: |
          sum by (job, pool) (rate(mcring_errors_total[5m]))
            / sum by (job, pool) (rate(mcring_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to pool {{ $labels.pool }} fail"
          runbook_url: docs/runbook.md#requests-fail

      - alert: McringDroppingClients
        expr: |
          increase(mcring_clients_refused_total[10m]) + increase(mcring_clients_shed_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at its limit on clients or on buffers"
          runbook_url: docs/runbook.md#clients-are-refused-or-disconnected

      - alert: McringJournalFilling
        expr: mcring_journal_bytes / mcring_journal_max_bytes > 0.8
        labels: { severity: warning }
        annotations:
          summary: "The journal of pool {{ $labels.pool }} is nearly full"
          runbook_url: docs/runbook.md#the-journal-is-filling

      - alert: McringHandoverStuck
        expr: mcring_handovers > 0 and mcring_handover_remaining_seconds == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The sweep of pool {{ $labels.pool }} has been due for an hour"
          runbook_url: docs/runbook.md#a-handover-does-not-end

      # Every proxy reports the whole fleet's hints, so they are not added up.
      - alert: McringHintsWaiting
        expr: max by (job, pool, server) (mcring_server_hints_waiting) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Hints for {{ $labels.server }} have been waiting for 15 minutes"
          runbook_url: docs/runbook.md#hints-are-waiting

      # Every proxy reports a refill, whichever of them does it. A server that is ejected has its own alert.
      - alert: McringRefillSlow
        expr: max by (job, pool, server) (mcring_server_refilling and mcring_server_up == 1) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} has lacked copies for 30 minutes"
          runbook_url: docs/runbook.md#a-refill-does-not-end

      - alert: McringProxyLeftBehind
        expr: max by (job, pool) (mcring_fleet_left_behind_proxies) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "An edit of pool {{ $labels.pool }} has left {{ $value }} of the proxies behind"
          runbook_url: docs/runbook.md#a-proxy-is-left-behind

      # That is longer than the default fleet_wait.
      - alert: McringRoutesWaiting
        expr: count by (job, pool) (mcring_routes_waiting == 1)
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: "The routes of pool {{ $labels.pool }} are not in force in {{ $value }} of the proxies"
          runbook_url: docs/runbook.md#an-edit-is-not-in-force

      # A proxy that flushes as it starts does so before its first scrape, where increase() cannot see it.
      - alert: McringFleetFlushed
        expr: |
          count by (job, pool) (
            increase(mcring_fleet_flushes_total[15m]) > 0
              or (mcring_fleet_flushes_total > 0
                and on (job, instance) time() - mcring_start_time_seconds < 15 * 60))
        labels: { severity: critical }
        annotations:
          summary: "A server of pool {{ $labels.pool }} was flushed, because its hints were lost or overflowed"
          runbook_url: docs/runbook.md#a-server-was-flushed

      - alert: McringReloadRefused
        expr: mcring_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused its configuration file"
          runbook_url: docs/runbook.md#an-edit-is-not-in-force

      - alert: McringRestartNeeded
        expr: count by (job) (mcring_restart_needed == 1)
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A saved change awaits a restart in {{ $value }} of the proxies"
          runbook_url: docs/runbook.md#an-edit-is-not-in-force

      - alert: McringCertificateExpiring
        expr: min by (job, pool, table, file) (mcring_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The certificate in {{ $labels.table }}.{{ $labels.file }} of pool {{ $labels.pool }} expires within 14 days"
          runbook_url: docs/runbook.md#a-certificate-is-about-to-expire
