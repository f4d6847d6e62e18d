# Scrape every daemon under the job "covenant". docs/monitoring.md says what to do about each alert.
groups:
  - name: covenant
    rules:
      - alert: CovenantDown
        expr: up{job="covenant"} == 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: CovenantNotReady
        expr: covenant_ready == 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} cannot do its job"}
      - alert: CovenantProblem
        expr: covenant_problems > 0
        for: 1h
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} has had a problem for an hour"}
      - alert: CovenantBitcoinStale
        expr: covenant_bitcoin_lag_seconds > 600
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} has not been at its Bitcoin node's tip for ten minutes"}
      - alert: CovenantBitcoinStuck
        expr: changes(covenant_bitcoin_height[2h]) == 0 and covenant_bitcoin_height offset 2h
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} has seen no block for two hours"}
      - alert: CovenantDeadlineNear
        expr: covenant_deadline_blocks <= 8
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} must get a transaction mined within eight blocks"}
      - alert: CovenantReserveLow
        expr: covenant_fee_coins_lacking > 0
        for: 1h
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} lacks coins for challenges"}
      - alert: CovenantSuspended
        expr: covenant_suspended == 1
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} is off the roster"}
      - alert: CovenantSecretTooOld
        expr: covenant_oldest_secret_seconds{kind="off_chain"} > 660
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} holds a secret for longer than any setting allows"}
      - alert: CovenantSignerCutOff
        expr: covenant_coordinator_connected == 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} cannot reach a coordinator"}
      - alert: CovenantSignersMissing
        expr: covenant_signers_connected < covenant_roster_members
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} waits for members"}
      - alert: CovenantPrimaryDown
        expr: covenant_live_signers{role="primary"} == 0
        for: 30m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} is a standby whose member has no primary"}
      - alert: CovenantMemberSuspected
        expr: covenant_member_suspected == 1
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} suspects {{ $labels.member }} of holding up bonds"}
      - alert: CovenantNoLeader
        expr: max(covenant_leading) == 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "no coordinator leads"}
      - alert: CovenantBacklog
        expr: covenant_requests_pending > 0 and increase(covenant_attempts_signed_total[30m]) == 0 and covenant_leading == 1
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} signs nothing, though requests wait"}
      - alert: CovenantValidatorBehind
        expr: covenant_consumer_height - covenant_voted_height > 20
        for: 5m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} does not vote"}
      - alert: CovenantRootsRunOut
        expr: covenant_root_heights_left < 5000
        for: 1h
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} will soon have no root to vote under"}
      - alert: CovenantFinalityStalled
        expr: changes(covenant_final_height[10m]) == 0 and covenant_final_height offset 10m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} finalises nothing"}
      - alert: CovenantHalted
        expr: covenant_halted == 1
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} has stopped finalising"}
      - alert: CovenantTimestampLate
        expr: covenant_timestamp_deadline_blocks < 18
        for: 5m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} will stop for good unless a timestamp is mined soon"}
      - alert: CovenantSlashPending
        expr: covenant_bonds_to_slash > 0
        for: 2h
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} has not burned a cheat's bonds"}
      - alert: CovenantBroken
        expr: covenant_unexpected_spends > 0
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} has seen a bond spent outside its covenant"}
