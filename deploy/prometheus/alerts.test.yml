---
# Checks when the alerts fire, and when they must not. Run it with:
#
#   promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: only a move that makes no progress is stalled
    interval: 1m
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

  - name: a disk is full as df counts it, unless it is read-only or only briefly so
    interval: 1m
    input_series:
      - series: glance_filesystem_used_bytes{instance="a", mount="/full"}
        values: 95x60
      - series: glance_filesystem_available_bytes{instance="a", mount="/full"}
        values: 0x60
      - series: glance_filesystem_read_only{instance="a", mount="/full"}
        values: 0x60
      - series: glance_filesystem_used_bytes{instance="a", mount="/tight"}
        values: 92x60
      - series: glance_filesystem_available_bytes{instance="a", mount="/tight"}
        values: 8x60
      - series: glance_filesystem_read_only{instance="a", mount="/tight"}
        values: 0x60
      - series: glance_filesystem_used_bytes{instance="a", mount="/burst"}
        values: 50x55 99x3 50
      - series: glance_filesystem_available_bytes{instance="a", mount="/burst"}
        values: 50x55 1x3 50
      - series: glance_filesystem_read_only{instance="a", mount="/burst"}
        values: 0x60
      - series: glance_filesystem_used_bytes{instance="a", mount="/image"}
        values: 100x60
      - series: glance_filesystem_available_bytes{instance="a", mount="/image"}
        values: 0x60
      - series: glance_filesystem_read_only{instance="a", mount="/image"}
        values: 1x60
    alert_rule_test:
      - eval_time: 58m
        alertname: GlanceFileSystemFull
        exp_alerts:
          - exp_labels: { instance: a, mount: /full, severity: critical }
            exp_annotations:
              summary: "/full on a is 100% full. `glance writers` shows who is filling it."
      - eval_time: 58m
        alertname: GlanceFileSystemNearlyFull
        exp_alerts:
          - exp_labels: { instance: a, mount: /full, severity: warning }
            exp_annotations:
              summary: "/full on a is 100% full. `glance df --why` says why."
          - exp_labels: { instance: a, mount: /tight, severity: warning }
            exp_annotations:
              summary: "/tight on a is 92% full. `glance df --why` says why."

  - name: inodes run out only where they are limited and can be used
    interval: 1m
    input_series:
      - series: glance_filesystem_inodes{instance="a", mount="/out"}
        values: 100x60
      - series: glance_filesystem_inodes_used{instance="a", mount="/out"}
        values: 99x60
      - series: glance_filesystem_read_only{instance="a", mount="/out"}
        values: 0x60
      - series: glance_filesystem_inodes{instance="a", mount="/low"}
        values: 100x60
      - series: glance_filesystem_inodes_used{instance="a", mount="/low"}
        values: 92x60
      - series: glance_filesystem_read_only{instance="a", mount="/low"}
        values: 0x60
      - series: glance_filesystem_inodes{instance="a", mount="/unlimited"}
        values: 0x60
      - series: glance_filesystem_inodes_used{instance="a", mount="/unlimited"}
        values: 5x60
      - series: glance_filesystem_read_only{instance="a", mount="/unlimited"}
        values: 0x60
      - series: glance_filesystem_inodes{instance="a", mount="/image"}
        values: 100x60
      - series: glance_filesystem_inodes_used{instance="a", mount="/image"}
        values: 100x60
      - series: glance_filesystem_read_only{instance="a", mount="/image"}
        values: 1x60
    alert_rule_test:
      - eval_time: 1h
        alertname: GlanceFileSystemOutOfInodes
        exp_alerts:
          - exp_labels: { instance: a, mount: /out, severity: critical }
            exp_annotations:
              summary: "/out on a has used 99% of its inodes. `glance du --inodes` shows where."
      - eval_time: 1h
        alertname: GlanceFileSystemLowOnInodes
        exp_alerts:
          - exp_labels: { instance: a, mount: /out, severity: warning }
            exp_annotations:
              summary: "/out on a has used 99% of its inodes. `glance du --inodes` shows where."
          - exp_labels: { instance: a, mount: /low, severity: warning }
            exp_annotations:
              summary: "/low on a has used 92% of its inodes. `glance du --inodes` shows where."

  - name: a disk that fills within a week, or hangs, raises a warning
    interval: 1m
    input_series:
      - series: glance_filesystem_time_left_seconds{instance="a", mount="/soon"}
        values: 172800x90
      - series: glance_filesystem_read_only{instance="a", mount="/soon"}
        values: 0x90
      - series: glance_filesystem_time_left_seconds{instance="a", mount="/later"}
        values: 2592000x90
      - series: glance_filesystem_read_only{instance="a", mount="/later"}
        values: 0x90
      - series: glance_filesystem_responding{instance="a", mount="/hung"}
        values: 0x90
      - series: glance_filesystem_responding{instance="a", mount="/slow"}
        values: 1x88 0 0
    alert_rule_test:
      - eval_time: 90m
        alertname: GlanceFileSystemFillingUp
        exp_alerts:
          - exp_labels: { instance: a, mount: /soon, severity: warning }
            exp_annotations:
              summary: "/soon on a will run out of space or inodes in 2d 0h 0m 0s. `glance growth` shows what grows."
      - eval_time: 90m
        alertname: GlanceFileSystemNotResponding
        exp_alerts:
          - exp_labels: { instance: a, mount: /hung, severity: warning }
            exp_annotations:
              summary: "/hung on a hangs or fails, so nobody knows how full it is."

  - name: one node that finds a member down is enough
    interval: 1m
    input_series:
      - series: glance_peers{instance="a", state="down"}
        values: 1x20
      - series: glance_peers{instance="b", state="down"}
        values: 0x20
    alert_rule_test:
      - eval_time: 15m
        alertname: GlanceMembersUnreachable
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "Members that cannot be reached: 1. `glance status` names them."
