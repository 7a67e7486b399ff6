# Prometheus for compose.yaml. Outside Docker the target is 127.0.0.1:7552.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: poletrack
    static_configs:
      - targets: ["poletrack:7552"]
