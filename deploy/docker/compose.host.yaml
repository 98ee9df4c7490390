# Puts all three on the host's network, for `allow`, `deny`, end-job and interception. Each listens on loopback only.
# Edit host-config/gateway.toml, then: GRAFANA_PASSWORD=... docker compose -f compose.yaml -f compose.host.yaml up --build
services:
  gateway:
    network_mode: host
    ports: !reset []
    volumes:
      - ./host-config:/etc/telnet-gateway:ro
    # Docker gives added capabilities to root alone. So setpriv starts as root, and hands two on to the gateway's
    # user: for port 23, and for interception. KILL lets the init process pass a stop on to that user.
    user: "0"
    cap_add: [NET_BIND_SERVICE, NET_RAW, SETUID, SETGID, KILL]
    entrypoint:
      - setpriv
      - --reuid=telnet-gateway
      - --regid=telnet-gateway
      - --clear-groups
      - --inh-caps=+net_bind_service,+net_raw
      - --ambient-caps=+net_bind_service,+net_raw
      - telnet-gateway
    command: [run]
    working_dir: /

  prometheus:
    network_mode: host
    ports: !reset []
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ../prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro

  grafana:
    network_mode: host
    ports: !reset []
    extra_hosts: ["prometheus:127.0.0.1"]  # the data source's name for it
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
