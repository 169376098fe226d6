---
# Alerting rules for Glance. They expect a Prometheus job named `glance` that scrapes every node.
groups:
  - name: glance
    rules:
      - alert: GlanceNodeDown
        expr: up{job="glance"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gives no metrics. Answers may be without its files."
      - alert: GlanceMembersUnreachable
        expr: max(glance_peers{state="down"}) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Members that cannot be reached: {{ $value }}. `glance status` names them."
      - alert: GlanceCatalogOld
        expr: glance_catalog_age_seconds > 6 * 3600
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The catalog of {{ $labels.root }} on {{ $labels.instance }} is {{ $value | humanizeDuration }} old."
      - alert: GlanceCopiesMissing
        expr: sum(glance_store_copies_missing) > 0
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: "Objects lack copies. Bring the node back, or remove it so that they are rebuilt."
      - alert: GlanceMoveStalled
        expr: glance_store_move_pending_bytes > 0 and delta(glance_store_move_pending_bytes[1h]) >= 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not handing over. `glance status` says why."
      - alert: GlanceDiskTrouble
        expr: glance_disk_healthy == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.disk }} on {{ $labels.instance }} is full, absent or failing."
      - alert: GlanceStoreNearlyFull
        expr: glance_store_bytes / (glance_store_capacity_bytes > 0) > 0.9
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The store on {{ $labels.instance }} is {{ $value | humanizePercentage }} full. Add a disk, or lower its weight."
      - alert: GlanceQueriesSlow
        expr: histogram_quantile(0.5, sum by (le) (rate(glance_query_duration_seconds_bucket[1h]))) > 10
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "Half of all queries take over 10 s. Are there roots without a catalog?"
  # A read-only file system cannot fill, and an image such as a snap is always 100% full.
  - name: glance-file-systems
    rules:
      - alert: GlanceFileSystemNearlyFull
        expr: >-
          glance_filesystem_used_bytes / (glance_filesystem_used_bytes + glance_filesystem_available_bytes) > 0.9
          and glance_filesystem_read_only == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mount }} on {{ $labels.instance }} is {{ $value | humanizePercentage }} full. `glance df --why` says why."
      - alert: GlanceFileSystemFull
        expr: >-
          glance_filesystem_used_bytes / (glance_filesystem_used_bytes + glance_filesystem_available_bytes) > 0.98
          and glance_filesystem_read_only == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.mount }} on {{ $labels.instance }} is {{ $value | humanizePercentage }} full. `glance writers` shows who is filling it."
      - alert: GlanceFileSystemLowOnInodes
        expr: glance_filesystem_inodes_used / (glance_filesystem_inodes > 0) > 0.9 and glance_filesystem_read_only == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mount }} on {{ $labels.instance }} has used {{ $value | humanizePercentage }} of its inodes. `glance du --inodes` shows where."
      - alert: GlanceFileSystemOutOfInodes
        expr: glance_filesystem_inodes_used / (glance_filesystem_inodes > 0) > 0.98 and glance_filesystem_read_only == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.mount }} on {{ $labels.instance }} has used {{ $value | humanizePercentage }} of its inodes. `glance du --inodes` shows where."
      - alert: GlanceFileSystemFillingUp
        expr: glance_filesystem_time_left_seconds < 7 * 86400 and glance_filesystem_read_only == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mount }} on {{ $labels.instance }} will run out of space or inodes in {{ $value | humanizeDuration }}. `glance growth` shows what grows."
      - alert: GlanceFileSystemNotResponding
        expr: glance_filesystem_responding == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.mount }} on {{ $labels.instance }} hangs or fails, so nobody knows how full it is."
