---
# Joins new hosts to the cluster. The invite token never appears on a command line or in a log:
# systemd reads it from a file that only root can read.
- name: Create one invite for all new hosts
  ansible.builtin.command:
    argv: [glance, invite, --state-dir=/var/lib/glance, --valid=15m, "--uses={{ ansible_play_batch | length }}"]
  delegate_to: "{{ glance_seed }}"
  run_once: true
  register: glance_invite
  changed_when: true
  no_log: true

- name: Join the cluster
  block:
    - name: Write the token file
      ansible.builtin.copy:
        dest: /etc/glance/join.env
        content: "GLANCE_JOIN={{ glance_invite.stdout }}\n"
        owner: root
        mode: "0600"
      no_log: true

    # This task returns once the node has joined and has told systemd that it is ready.
    - name: Start the node
      ansible.builtin.service:
        name: glanced
        state: started
        enabled: true
  rescue:
    # If systemd restarted the node without the token, the node would found a cluster of its own.
    - name: Stop and disable the node
      ansible.builtin.service:
        name: glanced
        state: stopped
        enabled: false

    - name: Report the failed join
      ansible.builtin.fail:
        msg: The node could not join; see `journalctl -u glanced`.
  always:
    - name: Delete the token file
      ansible.builtin.file:
        path: /etc/glance/join.env
        state: absent
