global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: telnet-gateway  # the alert for a gateway that is down selects this name
    static_configs:
      - targets: ["gateway:9727"]
