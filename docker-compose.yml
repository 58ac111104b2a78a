# HAProxy, three gateways, Redis and a nightly backup, published on loopback only. See docs/deployment.md.
#
#   docker compose up -d

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-gateway: &gateway
  <<: *hardened
  image: ${RELAY_IMAGE:-tofu-relay:local}
  environment:
    TOFU_RELAY_ADMIN_LISTEN: 0.0.0.0:9787
    TOFU_RELAY_ADMIN_TOKEN_FILE: /secrets/admin-token
    TOFU_RELAY_REDIS_URL: redis://redis:6379
    TOFU_RELAY_REDIS_PASSWORD_FILE: /secrets/redis-password
    # Docker picks HAProxy's subnet from these private ranges. The gateways trust them all: no gateway port is
    # published, so clients arrive only through HAProxy.
    TOFU_RELAY_TRUSTED_PROXIES: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
    TOFU_RELAY_AUTH: ${TOFU_RELAY_AUTH:-mac-only}
    TOFU_RELAY_PUBLIC_URL: ${TOFU_RELAY_PUBLIC_URL:-}
    TOFU_RELAY_OIDC_ISSUER: ${TOFU_RELAY_OIDC_ISSUER:-}
    TOFU_RELAY_OIDC_CLIENT_ID: ${TOFU_RELAY_OIDC_CLIENT_ID:-}
    TOFU_RELAY_OIDC_CLIENT_SECRET: ${TOFU_RELAY_OIDC_CLIENT_SECRET:-}
    TOFU_RELAY_OIDC_NAME: ${TOFU_RELAY_OIDC_NAME:-}
    TOFU_RELAY_GITHUB_CLIENT_ID: ${TOFU_RELAY_GITHUB_CLIENT_ID:-}
    TOFU_RELAY_GITHUB_CLIENT_SECRET: ${TOFU_RELAY_GITHUB_CLIENT_SECRET:-}
    TOFU_RELAY_GITHUB_URL: ${TOFU_RELAY_GITHUB_URL:-}
    TOFU_RELAY_ALLOW: ${TOFU_RELAY_ALLOW:-}
    TOFU_RELAY_SIGN_IN_CONTACT: ${TOFU_RELAY_SIGN_IN_CONTACT:-}
    TOFU_RELAY_HISTORY_RETENTION: ${TOFU_RELAY_HISTORY_RETENTION:-}
    TOFU_RELAY_WEBHOOK_URL: ${TOFU_RELAY_WEBHOOK_URL:-}
    TOFU_RELAY_WEBHOOK_SECRET: ${TOFU_RELAY_WEBHOOK_SECRET:-}
    TOFU_RELAY_DRAIN_TIMEOUT: ${TOFU_RELAY_DRAIN_TIMEOUT:-30s}
    TOFU_RELAY_LOG_FORMAT: ${TOFU_RELAY_LOG_FORMAT:-text}
    TOFU_RELAY_LOG_LEVEL: ${TOFU_RELAY_LOG_LEVEL:-info}
    OTEL_EXPORTER_OTLP_ENDPOINT: ${OTEL_EXPORTER_OTLP_ENDPOINT:-}
  volumes: ["secrets:/secrets:ro"]
  # `tofu-relay import` keeps a copy of a large file here.
  tmpfs: [/tmp]
  networks: [edge, store]
  # This must cover TOFU_RELAY_DRAIN_TIMEOUT, plus 6 s for the process to exit, plus a margin.
  stop_grace_period: 40s
  depends_on:
    redis: { condition: service_healthy }

services:
  # This service generates the secrets at the first start. The gateways start after it, so it is the one service that
  # builds the relay's image.
  secrets:
    <<: *hardened
    image: ${RELAY_IMAGE:-tofu-relay:local}
    build:
      context: .
      args: [RUST_IMAGE, DEBIAN_IMAGE, CARGO_PROFILE]
    restart: "no"
    user: root
    entrypoint: [sh, /generate-secrets]
    healthcheck: { disable: true }
    network_mode: none
    volumes:
      - ./deploy/compose/generate-secrets:/generate-secrets:ro
      - secrets:/secrets
      - grafana-secrets:/grafana-secrets

  redis:
    <<: *hardened
    image: ${REDIS_IMAGE:-redis:7.2}
    # Redis' and Valkey's images name their user differently, but give it the same number.
    # Valkey's image has redis-server and redis-cli as links.
    user: "999:999"
    command: [redis-server, /etc/redis.conf]
    volumes:
      - ./deploy/compose/redis.conf:/etc/redis.conf:ro
      - secrets:/secrets:ro
      - redis:/data
    networks: [store]
    healthcheck:
      test: REDISCLI_AUTH=$$(cat /secrets/redis-password) redis-cli ping | grep -q PONG
      interval: 2s
      timeout: 5s
      start_period: 60s
    depends_on:
      secrets: { condition: service_completed_successfully }

  gateway-1: *gateway
  gateway-2: *gateway
  gateway-3: *gateway

  # See docs/backup.md.
  backup:
    <<: *hardened
    image: ${RELAY_IMAGE:-tofu-relay:local}
    entrypoint: [sh, /nightly-backup]
    environment:
      TOFU_RELAY_REDIS_URL: redis://redis:6379
      TOFU_RELAY_REDIS_PASSWORD_FILE: /secrets/redis-password
    healthcheck: { disable: true }
    volumes:
      - ./deploy/compose/nightly-backup:/nightly-backup:ro
      - secrets:/secrets:ro
      - backups:/data
    networks: [store]
    depends_on:
      redis: { condition: service_healthy }

  haproxy:
    <<: *hardened
    image: ${HAPROXY_IMAGE:-haproxy:3.2}
    volumes: ["./deploy/haproxy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    networks: [edge]
    ports:
      - 127.0.0.1:${RELAY_PORT:-8787}:8787
      - 127.0.0.1:${RELAY_ADMIN_PORT:-9787}:9787
    # Without this, Docker would look up a stopped gateway's name on outside DNS servers, which might return an address.
    dns: [127.0.0.1]
    sysctls:
      # Each socket to a gateway takes one local port, so a wider range allows more sockets.
      net.ipv4.ip_local_port_range: 10240 65535
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - exec 3<>/dev/tcp/127.0.0.1/8787 && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && grep -q '^HTTP/1.. 200' <&3
      interval: 5s
      timeout: 5s
      start_period: 15s
    depends_on:
      gateway-1: { condition: service_healthy }
      gateway-2: { condition: service_healthy }
      gateway-3: { condition: service_healthy }

  prometheus:
    <<: *hardened
    profiles: [monitoring]
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    networks: [store, monitoring]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    dns: [127.0.0.1]

  grafana:
    <<: *hardened
    profiles: [monitoring]
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/admin-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tofu-relay.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/tofu-relay.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/tofu-relay.yml:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana-secrets:/secrets:ro
      - grafana:/var/lib/grafana
    tmpfs: [/tmp]
    networks: [monitoring]
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    depends_on:
      secrets: { condition: service_completed_successfully }

  collector:
    <<: *hardened
    profiles: [monitoring]
    image: ${COLLECTOR_IMAGE:-otel/opentelemetry-collector:0.133.0}
    volumes: ["./deploy/collector/config.yml:/etc/otelcol/config.yaml:ro"]
    networks: [store, monitoring]

networks:
  edge:
  monitoring:
  store: { internal: true }

volumes:
  secrets:
  redis:
  backups:
  prometheus:
  grafana:
  grafana-secrets:
