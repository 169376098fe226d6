---
# Checks that only a move that makes no progress raises GlanceMoveStalled. Run it with:
#
#   promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: glance_store_move_pending_bytes{instance="moving"}
        values: 9000-10x200
      - series: glance_store_move_pending_bytes{instance="stuck"}
        values: 9000x200
      - series: glance_store_move_pending_bytes{instance="idle"}
        values: 0x200
    alert_rule_test:
      - eval_time: 2h
        alertname: GlanceMoveStalled
        exp_alerts:
          - exp_labels: { instance: stuck, severity: warning }
            exp_annotations:
              summary: "stuck is not handing over. `glance status` says why."
