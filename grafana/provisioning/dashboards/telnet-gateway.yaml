apiVersion: 1
providers:
  - name: telnet-gateway
    type: file
    options:
      path: /var/lib/grafana/dashboards  # put dashboards/telnet-gateway.json there
