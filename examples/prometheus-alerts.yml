# Example alert rules for the metrics of `stepmeter serve`. Name this file under `rule_files` in prometheus.yml.
# docs/how-to/runbook.md has the scrape configuration, and says more about each alert.
groups:
  - name: stepmeter
    rules:
      - alert: StepmeterMetricsAbsent
        expr: absent(stepmeter_check_ok)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Prometheus has had no metrics from Stepmeter for 5 minutes, so no other rule can fire.
          remedy: Check that `stepmeter serve` runs, and that the scrape sends STEPMETER_API_TOKEN.

      - alert: StepmeterServerAway
        expr: stepmeter_check_ok{check=~"database|temporal"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The check of {{ $labels.check }} has failed for 2 minutes.
          remedy: Run `stepmeter doctor`, which says whether the server is down or the schema needs `migrate`.

      - alert: StepmeterNoWorker
        expr: stepmeter_workers == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: No worker has run for 3 minutes, so customers who pay get no credits.
          remedy: Start `stepmeter worker`, or a worker of your own with the plugin. It catches up by itself.

      - alert: StepmeterEventsLate
        expr: stepmeter_late_events > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} Stripe events have waited in Temporal for over 15 minutes."
          remedy: In the Temporal UI, open a running workflow of the type stepmeter.billing, and read its error.

      - alert: StepmeterEventsUnresolved
        expr: stepmeter_unresolved_events > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} Stripe events have lacked an organization, a price or a pack for 30 minutes."
          remedy: Run `stepmeter billing unresolved`, and add what each event lacks, or dismiss it.

      - alert: StepmeterPaymentsStuck
        expr: stepmeter_stuck_payments > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} payments from over an hour ago have been unable to get on for 15 minutes."
          remedy: Read their problem on the dashboard's Payments page, and run `stepmeter doctor --only stripe`.

      - alert: StepmeterInvoicesUnpaid
        expr: stepmeter_unpaid_invoices > 0
        for: 1d
        labels: { severity: info }
        annotations:
          summary: "{{ $value }} overage invoices are unpaid, and there has been at least one for a day."
          remedy: Ask the customer to pay, or forgive the invoice with `stepmeter billing cancel-payment`.

      - alert: StepmeterTopUpsFailed
        expr: stepmeter_failed_top_ups > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $value }} customers' top-ups are stopped by a failed purchase, at least one for an hour."
          remedy: Ask the customer to change the card and agree again, or run `stepmeter billing top-up ORG --off`.

      - alert: StepmeterCollectionPaused
        expr: stepmeter_collection_paused == 1
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: Collection has been paused for a day, so no overage or top-up is being paid.
          remedy: Read the reason with `stepmeter billing collection`, and run `stepmeter billing resume`.

      - alert: StepmeterSweepOverdue
        expr: stepmeter_sweep_overdue == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The sweep has been overdue for 5 minutes, which by default is 10 minutes after the last one.
          remedy: Check that a worker runs, and run `stepmeter sweep`, which shows any error.

      - alert: StepmeterFigureMissing
        expr: >
          stepmeter_check_ok{check="database"} == 1
          and ignoring (check) stepmeter_check_ok{check="temporal"} == 1
          unless ignoring (check) (stepmeter_workers + stepmeter_late_events + stepmeter_unresolved_events
            + stepmeter_stuck_payments + stepmeter_failed_top_ups + stepmeter_sweep_overdue)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Both servers answer, but a figure has been unreadable for 15 minutes, so its rule cannot fire.
          remedy: Run `stepmeter check`, which gives the error beside the check that is unknown.
