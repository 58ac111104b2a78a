# Checks that each alert fires on its fault, and stays quiet on the harmless case that looks like it. Run:
#
#   promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a node that stays down, but not one that restarts
    interval: 1m
    input_series:
      - { series: 'up{job="tofu-relay",instance="a"}', values: 1 0 0 0 }
      - { series: 'up{job="tofu-relay",instance="b"}', values: 1 1 1 0 }
    alert_rule_test:
      - alertname: TofuRelayNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, job: tofu-relay, instance: a }
            exp_annotations: { summary: a cannot be scraped }

  - name: no node ready, but not one draining
    interval: 1m
    input_series:
      - { series: 'tofu_relay_ready{instance="a"}', values: 0 0 0 0 0 }
      - { series: 'tofu_relay_ready{instance="b"}', values: 1 1 1 stale }
    alert_rule_test:
      - { alertname: TofuRelayNoNodeReady, eval_time: 2m }
      - alertname: TofuRelayNoNodeReady
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No gateway accepts new sockets }

  - name: a node that cannot reach the store does not also fire the subscription alert
    interval: 1m
    input_series:
      - { series: 'tofu_relay_store_reachable{instance="a"}', values: 1 0 0 }
      - { series: 'tofu_relay_subscriber_hearing{instance="a"}', values: 1 0 0 }
      - { series: 'tofu_relay_store_reachable{instance="b"}', values: 1 1 1 }
      - { series: 'tofu_relay_subscriber_hearing{instance="b"}', values: 1 0 0 }
    alert_rule_test:
      - { alertname: TofuRelayStoreUnreachable, eval_time: 1m }
      - alertname: TofuRelayStoreUnreachable
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: a cannot reach the store }
      - alertname: TofuRelaySubscriberDeaf
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: b }
            exp_annotations: { summary: "b can reach the store, but its pub/sub subscription is down" }

  - name: a store that is full, at once
    interval: 1m
    input_series:
      - { series: 'tofu_relay_store_full{instance="a"}', values: 0 1 0x9 }
    alert_rule_test:
      - { alertname: TofuRelayStoreFull, eval_time: 0m }
      - alertname: TofuRelayStoreFull
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: the store of a is out of memory or disk space }
      - { alertname: TofuRelayStoreFull, eval_time: 8m }

  - name: lasting overload, but not one storm
    interval: 1m
    input_series:
      - { series: 'tofu_relay_store_calls_shed_total{instance="a"}', values: 0+30x12 }
      - { series: 'tofu_relay_store_calls_shed_total{instance="b"}', values: 0 5000x11 }
    alert_rule_test:
      - alertname: TofuRelayStoreOverloaded
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: a keeps turning clients away because the store is too slow }

  - name: steady resends, but not one burst
    interval: 1m
    input_series:
      - { series: 'tofu_relay_resends_total{instance="a"}', values: 0+30x12 }
      - { series: 'tofu_relay_resends_total{instance="b"}', values: 0 5000x11 }
    alert_rule_test:
      - alertname: TofuRelayResends
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: a keeps resending payloads to other nodes }

  - name: refusals that rise, but not those that were always high
    interval: 1m
    input_series:
      - { series: 'tofu_relay_refusals_total{reason="secret_mismatch"}', values: 0x99 0+60x20 }
      - { series: 'tofu_relay_refusals_total{reason="room_not_found"}', values: 0+60x120 }
    alert_rule_test:
      - alertname: TofuRelayRefusalsRising
        eval_time: 115m
        exp_alerts:
          - exp_labels: { severity: warning, reason: secret_mismatch }
            exp_annotations: { summary: Refusals for secret_mismatch have risen }

  - name: two Macs in a loop across two nodes
    interval: 1m
    input_series:
      - { series: 'tofu_relay_replacements_total{instance="a",role="mac"}', values: 0+25x10 }
      - { series: 'tofu_relay_replacements_total{instance="b",role="mac"}', values: 0+25x10 }
      - { series: 'tofu_relay_rooms{instance="a"}', values: 100x10 }
    alert_rule_test:
      - alertname: TofuRelayMacReplacementLoop
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: Two Macs seem to be replacing each other in one room }

  - name: many Macs and phones that change networks are no loop
    interval: 1m
    input_series:
      - { series: 'tofu_relay_replacements_total{role="mac"}', values: 0+50x10 }
      - { series: 'tofu_relay_replacements_total{role="ios"}', values: 0+900x10 }
      - { series: tofu_relay_rooms, values: 10000x10 }
    alert_rule_test:
      - { alertname: TofuRelayMacReplacementLoop, eval_time: 10m }

  - name: a single restored room
    interval: 1m
    input_series:
      - { series: tofu_relay_rooms_restored_total, values: 0 0 1 }
    alert_rule_test:
      - { alertname: TofuRelayRoomsRestored, eval_time: 1m }
      - alertname: TofuRelayRoomsRestored
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "The store lost rooms, and gateways restored those that had an open socket" }

  - name: a log that is not read
    interval: 1m
    input_series:
      - { series: 'tofu_relay_log_lines_dropped_total{instance="a"}', values: 0 0 40x30 }
      - { series: 'tofu_relay_log_lines_dropped_total{instance="b"}', values: 0x32 }
    alert_rule_test:
      - alertname: TofuRelayLogLinesDropped
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a has dropped log lines, which may include audit lines" }
      - { alertname: TofuRelayLogLinesDropped, eval_time: 30m, exp_alerts: [] }

  - name: a webhook that is dead, and one that only needed another try
    interval: 1m
    input_series:
      - { series: 'tofu_relay_webhook_deliveries_total{instance="a",outcome="dropped"}', values: 0 0 1x45 }
      - { series: 'tofu_relay_webhook_deliveries_total{instance="b",outcome="retried"}', values: 0 0 1x45 }
    alert_rule_test:
      - alertname: TofuRelayWebhookFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a has given up on events for the webhook" }
      - { alertname: TofuRelayWebhookFailing, eval_time: 45m, exp_alerts: [] }

  - name: each node against its own limits
    interval: 1m
    input_series:
      - { series: 'tofu_relay_sockets{instance="a"}', values: 900x5 }
      - { series: 'tofu_relay_sockets_limit{instance="a"}', values: 1000x5 }
      - { series: 'tofu_relay_sockets{instance="b"}', values: 900x5 }
      - { series: 'tofu_relay_sockets_limit{instance="b"}', values: 2000x5 }
      - { series: 'tofu_relay_buffered_bytes{instance="a"}', values: 10x5 }
      - { series: 'tofu_relay_buffered_bytes_limit{instance="a"}', values: 100x5 }
      - { series: 'tofu_relay_buffered_bytes{instance="b"}', values: 85x5 }
      - { series: 'tofu_relay_buffered_bytes_limit{instance="b"}', values: 100x5 }
    alert_rule_test:
      - alertname: TofuRelaySocketsNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: a is at 90% of its socket limit }
      - alertname: TofuRelayBuffersNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: b }
            exp_annotations: { summary: b is at 85% of its buffer limit }

  - name: 13 of 90 days left, but not 20, not 2 of 6, and not a node without TLS
    interval: 1m
    input_series:
      - { series: 'tofu_relay_certificate_expiry_timestamp_seconds{instance="a"}', values: 1123200x5 }
      - { series: 'tofu_relay_certificate_lifetime_seconds{instance="a"}', values: 7776000x5 }
      - { series: 'tofu_relay_certificate_expiry_timestamp_seconds{instance="b"}', values: 1728000x5 }
      - { series: 'tofu_relay_certificate_lifetime_seconds{instance="b"}', values: 7776000x5 }
      - { series: 'tofu_relay_certificate_expiry_timestamp_seconds{instance="c"}', values: 172800x5 }
      - { series: 'tofu_relay_certificate_lifetime_seconds{instance="c"}', values: 518400x5 }
      - { series: 'tofu_relay_certificate_expiry_timestamp_seconds{instance="d"}', values: 0x5 }
      - { series: 'tofu_relay_certificate_lifetime_seconds{instance="d"}', values: 0x5 }
    alert_rule_test:
      - alertname: TofuRelayCertificateExpiring
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "The TLS certificate of a has expired, or soon will" }
