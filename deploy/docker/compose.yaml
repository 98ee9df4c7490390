# The gateway, Prometheus and Grafana, published on loopback only.
# Set `connect` in config/gateway.toml, then: GRAFANA_PASSWORD=... docker compose up --build
# The bridge hides addresses from `allow`, `deny` and end-job. For those, add compose.host.yaml.
name: telnet-gateway

services:
  gateway:
    build: {context: ../.., dockerfile: deploy/docker/Dockerfile}
    ports: ["127.0.0.1:2323:2323", "127.0.0.1:9728:9728"]
    volumes:
      - ./config:/etc/telnet-gateway:ro  # a directory, so that a reload sees a file that an editor replaced
      - state:/var/lib/telnet-gateway
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 105s  # drain_timeout, then 60 s for logouts, and a margin
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:-}
    # Only Grafana insists on the password, so that `docker compose exec` works without it.
    entrypoint: [sh, -c, ': "$${GF_SECURITY_ADMIN_PASSWORD:?set GRAFANA_PASSWORD}"; exec /run.sh']
    volumes:
      - ../../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../../grafana/dashboards:/var/lib/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

volumes:
  state:
  prometheus:
  grafana:
