# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - name: a takeover pages nobody, and a database that stays down does
    interval: 1m
    input_series:
      - {series: 'covenant_leading{instance="a"}', values: "1 0 0 0 0 0 0 0"}
      - {series: 'covenant_leading{instance="b"}', values: "0 0 1 1 0 0 0 0"}
    alert_rule_test:
      - {eval_time: 3m, alertname: CovenantNoLeader}
      - eval_time: 7m
        alertname: CovenantNoLeader
        exp_alerts: [{exp_labels: {severity: page}, exp_annotations: {summary: no coordinator leads}}]
  - name: a node that has just started is not stalled
    interval: 1m
    input_series:
      - {series: 'covenant_final_height{instance="a"}', values: "7x15"}
    alert_rule_test:
      - {eval_time: 5m, alertname: CovenantFinalityStalled}
      - eval_time: 12m
        alertname: CovenantFinalityStalled
        exp_alerts: [{exp_labels: {severity: page, instance: a}, exp_annotations: {summary: a finalises nothing}}]
  - name: a reboot of a primary pages nobody, and a primary that stays down does
    interval: 1m
    input_series:
      - {series: 'covenant_live_signers{instance="a", role="primary"}', values: "1x9 0x9 1x9 0x40"}
      - {series: 'covenant_live_signers{instance="a", role="standby"}', values: "1x70"}
    alert_rule_test:
      - {eval_time: 45m, alertname: CovenantPrimaryDown}
      - eval_time: 62m
        alertname: CovenantPrimaryDown
        exp_alerts:
          - exp_labels: {severity: page, instance: a, role: primary}
            exp_annotations: {summary: a is a standby whose member has no primary}
