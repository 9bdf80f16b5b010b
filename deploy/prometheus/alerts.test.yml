# Run by `make test-admin`. Each alert is quiet at one time and firing at another.
rule_files: [alerts.yml]
tests:
  - name: one missed scrape is no outage
    interval: 1m
    input_series:
      - series: 'up{job="mcring",instance="one"}'
        values: 1 0 1 0x5
      - series: 'up{job="other",instance="two"}'
        values: 0x8
    alert_rule_test:
      - { alertname: McringDown, eval_time: 2m }
      - alertname: McringDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, job: mcring, instance: one }
            exp_annotations:
              summary: one does not answer on its admin port
              runbook_url: docs/runbook.md#the-proxy-is-down

  - name: one server is enough
    interval: 1m
    input_series:
      - series: 'mcring_servers_up{pool="main"}'
        values: 1x3 0x3
    alert_rule_test:
      - { alertname: McringNoServers, eval_time: 3m }
      - alertname: McringNoServers
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, pool: main }
            exp_annotations:
              summary: Pool main has no server up
              runbook_url: docs/runbook.md#no-server-is-up

  - name: a fleet raises one alert for a dead server
    interval: 1m
    input_series:
      - series: 'mcring_server_up{instance="one",pool="main",server="a"}'
        values: 1 0x9
      - series: 'mcring_server_up{instance="two",pool="main",server="a"}'
        values: 1 0x9
      - series: 'mcring_server_up{instance="one",pool="main",server="b"}'
        values: 1x10
    alert_rule_test:
      - { alertname: McringServerEjected, eval_time: 4m }
      - alertname: McringServerEjected
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main, server: a }
            exp_annotations:
              summary: a is ejected by 2 of the proxies
              runbook_url: docs/runbook.md#a-server-is-ejected

  - name: one ejection is not flapping
    interval: 1m
    input_series:
      - series: 'mcring_server_ejections_total{pool="main",server="a"}'
        values: 0 1x29 2+1x5
    alert_rule_test:
      - { alertname: McringServerFlapping, eval_time: 29m }
      - alertname: McringServerFlapping
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main, server: a }
            exp_annotations:
              summary: a keeps being ejected
              runbook_url: docs/runbook.md#a-server-keeps-being-ejected

  - name: a tenth of the requests turn slow
    interval: 1m
    input_series:
      - series: 'mcring_server_latency_seconds_bucket{pool="main",server="a",le="0.001024"}'
        values: 0+100x20 2090+90x20
      - series: 'mcring_server_latency_seconds_bucket{pool="main",server="a",le="0.065536"}'
        values: 0+100x20 2090+90x20
      - series: 'mcring_server_latency_seconds_bucket{pool="main",server="a",le="0.131072"}'
        values: 0+100x41
      - series: 'mcring_server_latency_seconds_bucket{pool="main",server="a",le="+Inf"}'
        values: 0+100x41
    alert_rule_test:
      - { alertname: McringServerSlow, eval_time: 20m }
      - alertname: McringServerSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main, server: a }
            exp_annotations:
              summary: The p99 of a is above 50 ms
              runbook_url: docs/runbook.md#requests-are-slow

  - name: errors of every cause are set against requests of every command
    interval: 1m
    input_series:
      - series: 'mcring_requests_total{pool="main",command="get"}'
        values: 0+900x31
      - series: 'mcring_requests_total{pool="main",command="set"}'
        values: 0+100x31
      - series: 'mcring_errors_total{pool="main",cause="timeout"}'
        values: 0+5x31
      - series: 'mcring_errors_total{pool="main",cause="closed"}'
        values: 0x15 45+45x15
    alert_rule_test:
      - { alertname: McringRequestsFailing, eval_time: 15m }
      - alertname: McringRequestsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, pool: main }
            exp_annotations:
              summary: 5% of the requests to pool main fail
              runbook_url: docs/runbook.md#requests-fail

  - name: an old refusal is forgotten and a shed client is not
    interval: 1m
    input_series:
      - series: 'mcring_clients_refused_total{instance="one",pool="main"}'
        values: 7x20
      - series: 'mcring_clients_shed_total{instance="one",pool="main"}'
        values: 0x15 1x4
    alert_rule_test:
      - { alertname: McringDroppingClients, eval_time: 15m }
      - alertname: McringDroppingClients
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, instance: one, pool: main }
            exp_annotations:
              summary: one is at its limit on clients or on buffers
              runbook_url: docs/runbook.md#clients-are-refused-or-disconnected

  - name: the journal warns before it overflows
    interval: 1m
    input_series:
      - series: 'mcring_journal_bytes{pool="main"}'
        values: 0+10x9
      - series: 'mcring_journal_max_bytes{pool="main"}'
        values: 100x9
    alert_rule_test:
      - { alertname: McringJournalFilling, eval_time: 7m }
      - alertname: McringJournalFilling
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main }
            exp_annotations:
              summary: The journal of pool main is nearly full
              runbook_url: docs/runbook.md#the-journal-is-filling

  - name: a long handover period is not a stuck sweep
    interval: 1m
    input_series:
      - series: 'mcring_handovers{pool="main"}'
        values: 1x190
      - series: 'mcring_handover_remaining_seconds{pool="main"}'
        values: 7200-60x120 0x69
      - series: 'mcring_handovers{pool="idle"}'
        values: 0x190
      - series: 'mcring_handover_remaining_seconds{pool="idle"}'
        values: 0x190
    alert_rule_test:
      - { alertname: McringHandoverStuck, eval_time: 170m }
      - alertname: McringHandoverStuck
        eval_time: 185m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main }
            exp_annotations:
              summary: The sweep of pool main has been due for an hour
              runbook_url: docs/runbook.md#a-handover-does-not-end

  - name: hints that are soon replayed are no alert, and a fleet raises one for those that stay
    interval: 1m
    input_series:
      - series: 'mcring_server_hints_waiting{instance="one",pool="main",server="a"}'
        values: 40x9 0 7x20
      - series: 'mcring_server_hints_waiting{instance="two",pool="main",server="a"}'
        values: 40x9 0 7x20
      - series: 'mcring_server_hints_waiting{instance="one",pool="main",server="b"}'
        values: 0x31
    alert_rule_test:
      - { alertname: McringHintsWaiting, eval_time: 20m }
      - alertname: McringHintsWaiting
        eval_time: 28m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main, server: a }
            exp_annotations:
              summary: Hints for a have been waiting for 15 minutes
              runbook_url: docs/runbook.md#hints-are-waiting

  - name: a long refill is one alert for the fleet, unless the server is ejected
    interval: 1m
    input_series:
      - { series: 'mcring_server_refilling{instance="one",pool="main",server="a"}', values: 1x20 0 1x40 }
      - { series: 'mcring_server_refilling{instance="two",pool="main",server="a"}', values: 1x20 0 1x40 }
      - { series: 'mcring_server_refilling{instance="one",pool="main",server="b"}', values: 1x62 }
      - { series: 'mcring_server_up{instance="one",pool="main",server="a"}', values: 1x62 }
      - { series: 'mcring_server_up{instance="two",pool="main",server="a"}', values: 1x62 }
      - { series: 'mcring_server_up{instance="one",pool="main",server="b"}', values: 0x62 }
    alert_rule_test:
      - { alertname: McringRefillSlow, eval_time: 45m }
      - alertname: McringRefillSlow
        eval_time: 55m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main, server: a }
            exp_annotations:
              summary: a has lacked copies for 30 minutes
              runbook_url: docs/runbook.md#a-refill-does-not-end

  - name: a fleet raises one alert for a proxy that stays behind
    interval: 1m
    input_series:
      - series: 'mcring_fleet_left_behind_proxies{instance="one",pool="main"}'
        values: 0 1 0 1x5
      - series: 'mcring_fleet_left_behind_proxies{instance="two",pool="main"}'
        values: 0 1 0 1x5
    alert_rule_test:
      - { alertname: McringProxyLeftBehind, eval_time: 4m }
      - alertname: McringProxyLeftBehind
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main }
            exp_annotations:
              summary: An edit of pool main has left 1 of the proxies behind
              runbook_url: docs/runbook.md#a-proxy-is-left-behind

  - name: a new flush is an alert, even from a proxy that has just started, and an old one is not
    interval: 1m
    input_series:
      - series: 'mcring_fleet_flushes_total{instance="one",pool="main"}'
        values: 2x24 3x45
      - series: 'mcring_start_time_seconds{instance="one"}'
        values: 0x70
      - series: 'mcring_fleet_flushes_total{instance="two",pool="main"}'
        values: _x50 1x20
      - series: 'mcring_start_time_seconds{instance="two"}'
        values: _x50 2990x20
    alert_rule_test:
      - { alertname: McringFleetFlushed, eval_time: 20m }
      - alertname: McringFleetFlushed
        eval_time: 26m
        exp_alerts: &flushed
          - exp_labels: { severity: critical, pool: main }
            exp_annotations:
              summary: A server of pool main was flushed, because its hints were lost or overflowed
              runbook_url: docs/runbook.md#a-server-was-flushed
      - { alertname: McringFleetFlushed, eval_time: 45m }
      - { alertname: McringFleetFlushed, eval_time: 52m, exp_alerts: *flushed }
      - { alertname: McringFleetFlushed, eval_time: 68m }

  - name: a slip that is soon put right is no alert
    interval: 1m
    input_series:
      - series: 'mcring_last_reload_successful{instance="one"}'
        values: 1 0 0 1 0x7
    alert_rule_test:
      - { alertname: McringReloadRefused, eval_time: 6m }
      - alertname: McringReloadRefused
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: one }
            exp_annotations:
              summary: one has refused its configuration file
              runbook_url: docs/runbook.md#an-edit-is-not-in-force

  - name: routes may wait for a roll-out, and no longer
    interval: 1m
    input_series:
      - series: 'mcring_routes_waiting{instance="one",pool="main"}'
        values: 1x30
      - series: 'mcring_routes_waiting{instance="two",pool="main"}'
        values: 0x30
    alert_rule_test:
      - { alertname: McringRoutesWaiting, eval_time: 16m }
      - alertname: McringRoutesWaiting
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main }
            exp_annotations:
              summary: The routes of pool main are not in force in 1 of the proxies
              runbook_url: docs/runbook.md#an-edit-is-not-in-force

  - name: a change may wait an hour for its restart
    interval: 5m
    input_series:
      - series: 'mcring_restart_needed{job="mcring",instance="one"}'
        values: 1x20
    alert_rule_test:
      - { alertname: McringRestartNeeded, eval_time: 30m }
      - alertname: McringRestartNeeded
        eval_time: 70m
        exp_alerts:
          - exp_labels: { severity: warning, job: mcring }
            exp_annotations:
              summary: A saved change awaits a restart in 1 of the proxies
              runbook_url: docs/runbook.md#an-edit-is-not-in-force

  - name: a certificate has 14 days and one hour left
    interval: 5m
    input_series:
      - series: 'mcring_certificate_expiry_timestamp_seconds{pool="main",table="tls",file="cert"}'
        values: 1213200x30
    alert_rule_test:
      - { alertname: McringCertificateExpiring, eval_time: 90m }
      - alertname: McringCertificateExpiring
        eval_time: 130m
        exp_alerts:
          - exp_labels: { severity: warning, pool: main, table: tls, file: cert }
            exp_annotations:
              summary: The certificate in tls.cert of pool main expires within 14 days
              runbook_url: docs/runbook.md#a-certificate-is-about-to-expire
