# docs/operations.md says what to do about each alert.
groups:
  - name: tofu-relay
    rules:
      - alert: TofuRelayNodeDown
        expr: up{job="tofu-relay"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: TofuRelayNoNodeReady
        expr: absent(tofu_relay_ready == 1)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No gateway accepts new sockets

      - alert: TofuRelayStoreUnreachable
        expr: tofu_relay_store_reachable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach the store"

      - alert: TofuRelayStoreFull
        # A store at its limit has space again whenever a key expires, so the alert outlasts that.
        expr: max_over_time(tofu_relay_store_full[5m]) == 1
        labels: { severity: critical }
        annotations:
          summary: "the store of {{ $labels.instance }} is out of memory or disk space"

      - alert: TofuRelaySubscriberDeaf
        expr: tofu_relay_subscriber_hearing == 0 and tofu_relay_store_reachable == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} can reach the store, but its pub/sub subscription is down"

      - alert: TofuRelayStoreOverloaded
        # A storm of reconnects that passes within five minutes does not fire this alert.
        expr: rate(tofu_relay_store_calls_shed_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps turning clients away because the store is too slow"

      - alert: TofuRelayResends
        # A single burst, as after a Redis restart, does not fire this alert: it leaves the 5m window before 10m pass.
        expr: rate(tofu_relay_resends_total[5m]) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps resending payloads to other nodes"

      - alert: TofuRelayRefusalsRising
        # Refusals with one reason exceed 12 a minute, and also three times their rate in the hour that ended half an
        # hour ago.
        expr: |
          sum by (reason) (rate(tofu_relay_refusals_total[5m])) > 0.2
          unless
          sum by (reason) (rate(tofu_relay_refusals_total[5m]))
            <= 3 * sum by (reason) (rate(tofu_relay_refusals_total[1h] offset 30m))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Refusals for {{ $labels.reason }} have risen"

      - alert: TofuRelayMacReplacementLoop
        # The relay parks a connection that keeps taking the seat, so this finds slower loops, or many of them. A Mac that
        # changes networks also replaces its own socket, so the threshold allows one replacement an hour for each room.
        expr: sum(rate(tofu_relay_replacements_total{role="mac"}[2m])) > 0.5 + sum(tofu_relay_rooms) / 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Two Macs seem to be replacing each other in one room

      - alert: TofuRelayRoomsRestored
        expr: sum(increase(tofu_relay_rooms_restored_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: The store lost rooms, and gateways restored those that had an open socket

      - alert: TofuRelayLogLinesDropped
        expr: increase(tofu_relay_log_lines_dropped_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has dropped log lines, which may include audit lines"

      - alert: TofuRelayWebhookFailing
        expr: sum by (instance) (increase(tofu_relay_webhook_deliveries_total{outcome="dropped"}[30m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has given up on events for the webhook"

      - alert: TofuRelaySocketsNearLimit
        expr: tofu_relay_sockets / tofu_relay_sockets_limit > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at {{ $value | humanizePercentage }} of its socket limit"

      - alert: TofuRelayBuffersNearLimit
        expr: tofu_relay_buffered_bytes / tofu_relay_buffered_bytes_limit > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is at {{ $value | humanizePercentage }} of its buffer limit"

      - alert: TofuRelayCertificateExpiring
        # In the last 14 days or the last sixth of its life, whichever is shorter. A renewal is due well before either.
        expr: |
          (tofu_relay_certificate_expiry_timestamp_seconds > 0) - time()
            < clamp_max(tofu_relay_certificate_lifetime_seconds / 6, 14 * 86400)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The TLS certificate of {{ $labels.instance }} has expired, or soon will"
