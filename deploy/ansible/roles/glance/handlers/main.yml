---
- name: Restart glanced
  ansible.builtin.service:
    name: glanced
    state: restarted
  when: glance_state.stat.exists
  # Nodes restart one at a time, so that a majority of every object's replicas stays up.
  throttle: 1
