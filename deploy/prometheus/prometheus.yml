rule_files: [alerts.yml]
scrape_configs:
  - job_name: covenant
    scrape_interval: 15s
    static_configs:
      # A coordinator, a signer, a validator, a finality node and a watchtower, at the addresses that `init` suggests.
      - targets: ["127.0.0.1:7480", "127.0.0.1:7481", "127.0.0.1:7483", "127.0.0.1:7490", "127.0.0.1:7491"]
