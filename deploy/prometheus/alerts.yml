# docs/runbook.md has an entry for each alert. After a change: promtool test rules alerts.test.yml
groups:
  - name: custody-gateway
    rules:
      # increase() misses what a new instance counted before its first scrape, so a new series counts in full.
      - record: job:custody_gateway_callbacks:increase15m
        expr: |
          sum by (job, provider, outcome) (
            (
              max_over_time(custody_gateway_callbacks_total[15m])
              unless last_over_time(custody_gateway_callbacks_total[1h] offset 15m)
            )
            or increase(custody_gateway_callbacks_total[15m])
          )

      - record: job:custody_gateway_verified_callbacks:increase15m
        expr: |
          sum by (job, provider) (
            job:custody_gateway_callbacks:increase15m{outcome!~"bad_signature|unverifiable|too_large|timeout|forbidden"}
          )

      - alert: CustodyGatewayDown
        expr: up{job="custody-gateway"} == 0 or absent(up{job="custody-gateway"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A gateway cannot be scraped."
          runbook: docs/runbook.md#custodygatewaydown

      - alert: CustodyStoreDown
        expr: custody_gateway_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to the store. Do not restart it."
          runbook: docs/runbook.md#custodystoredown

      - alert: CustodyDevelopmentMode
        expr: custody_gateway_development == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} runs with production's checks off."
          runbook: docs/runbook.md#custodydevelopmentmode

      # One call is enough. It is never sent again, and it may be the only one today.
      - alert: CustodySignaturesFailing
        expr: |
          sum by (job, provider) (job:custody_gateway_callbacks:increase15m{outcome="bad_signature"}) > 0
          unless job:custody_gateway_verified_callbacks:increase15m > 0
        labels: {severity: critical}
        annotations:
          summary: "Callbacks from {{ $labels.provider }} fail their signature, and none verifies."
          runbook: docs/runbook.md#custodysignaturesfailing

      - alert: CustodySomeSignaturesFailing
        expr: |
          sum by (job, provider) (job:custody_gateway_callbacks:increase15m{outcome="bad_signature"}) > 0
          and job:custody_gateway_verified_callbacks:increase15m > 0
        labels: {severity: warning}
        annotations:
          summary: "Some callbacks from {{ $labels.provider }} fail their signature."
          runbook: docs/runbook.md#custodysomesignaturesfailing

      - alert: CustodyCallsUnverifiable
        expr: job:custody_gateway_callbacks:increase15m{outcome="unverifiable"} > 0
        labels: {severity: warning}
        annotations:
          summary: "There is no secret or key to verify {{ $labels.provider }} with."
          runbook: docs/runbook.md#custodycallsunverifiable

      - alert: CustodyCallsRefused
        expr: job:custody_gateway_callbacks:increase15m{outcome=~"foreign|too_large|forbidden|malformed"} > 0
        labels: {severity: warning}
        annotations:
          summary: "Calls on the {{ $labels.provider }} route were dropped as {{ $labels.outcome }}."
          runbook: docs/runbook.md#custodycallsrefused

      # A set that was never fetched has the age +Inf.
      - alert: CustodyKeySetStale
        expr: custody_gateway_key_set_age_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no fresh key set for {{ $labels.provider }}."
          runbook: docs/runbook.md#custodykeysetstale

      # A waiting decision is tried about once a minute or more, so the window always holds an attempt.
      - alert: CustodyMonitorFailing
        expr: |
          sum by (job) (increase(custody_gateway_signals_total{result="retryable"}[3m])) > 0
          unless sum by (job) (increase(custody_gateway_signals_total{result!="retryable"}[3m])) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Every signal to the approval monitor fails."
          runbook: docs/runbook.md#custodymonitorfailing

      - alert: CustodyDecisionsUnsettled
        expr: max by (job) (custody_gateway_oldest_unsettled_seconds) > 900
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A decision has waited over 15 minutes for the monitor."
          runbook: docs/runbook.md#custodydecisionsunsettled

      - alert: CustodyDecisionsRefused
        expr: max by (job) (custody_gateway_turned_down_decisions{state="refused"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "The monitor refused decisions, which wait for a redrive."
          runbook: docs/runbook.md#custodydecisionsrefused

      # The gateway itself retries these for 10 minutes.
      - alert: CustodyDecisionsUnmatched
        expr: max by (job) (custody_gateway_turned_down_decisions{state="unmatched"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The monitor knows no approval for some decisions."
          runbook: docs/runbook.md#custodydecisionsunmatched

      - alert: CustodyDecisionReversed
        expr: |
          sum by (job, provider) (
            (
              max_over_time(custody_gateway_reversals_total[1h])
              unless last_over_time(custody_gateway_reversals_total[1h] offset 1h)
            )
            or increase(custody_gateway_reversals_total[1h])
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.provider }} reversed a decision."
          runbook: docs/runbook.md#custodydecisionreversed

      - alert: CustodyPollsFailing
        expr: |
          sum by (job, provider) (increase(custody_gateway_polls_total{result="failed"}[15m])) > 0
          unless sum by (job, provider) (increase(custody_gateway_polls_total{result=~"pending|decided"}[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Every poll of {{ $labels.provider }} fails."
          runbook: docs/runbook.md#custodypollsfailing

      - alert: CustodyPollsGivenUp
        expr: sum by (job, provider) (increase(custody_gateway_polls_total{result=~"given_up|not_pollable"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A pending {{ $labels.provider }} approval is no longer polled."
          runbook: docs/runbook.md#custodypollsgivenup

      - alert: CustodyDeliveryBacklog
        expr: max by (job) (custody_gateway_delivery_backlog) > 100
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 100 deliveries are owed to subscribers."
          runbook: docs/runbook.md#custodydeliverybacklog

      - alert: CustodyDeliveriesGivenUp
        expr: sum by (job) (increase(custody_gateway_deliveries_total{result="given_up"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Deliveries failed and will not be tried again."
          runbook: docs/runbook.md#custodydeliveriesgivenup

      - alert: CustodyEndpointDisabled
        expr: max by (job) (custody_gateway_auto_disabled_endpoints) > 0
        labels: {severity: warning}
        annotations:
          summary: "An endpoint was disabled for failing, and gets no events."
          runbook: docs/runbook.md#custodyendpointdisabled
