global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: custody-gateway # CustodyGatewayDown looks for this name.
    authorization:
      credentials_file: /etc/prometheus/custody-gateway-key # An API key with the read scope.
    # Each instance, never a load balancer: they count separately.
    static_configs:
      - targets: ["127.0.0.1:8080"]
    # On Kubernetes, in place of static_configs:
    # dns_sd_configs:
    #   - {names: [custody-gateway-pods.default.svc.cluster.local], type: A, port: 8080}
