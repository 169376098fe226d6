---
- name: Check that glance_package is set
  ansible.builtin.assert:
    that: glance_package | length > 0
    fail_msg: Set glance_package to the file that deploy/debian/build prints.
    quiet: true

- name: Check whether the host is already a member
  ansible.builtin.stat:
    path: /var/lib/glance/members
    get_checksum: false
  register: glance_state

- name: Copy the package
  ansible.builtin.copy:
    src: "{{ glance_package }}"
    dest: /var/cache/glance-fleet.deb
    mode: "0644"

- name: Install the package
  ansible.builtin.apt:
    deb: /var/cache/glance-fleet.deb
  # An upgrade restarts the node, so existing members take turns. New hosts install in parallel.
  throttle: "{{ 1 if glance_state.stat.exists else 0 }}"

- name: Create the directories for stored objects
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    owner: glance
    group: glance
    mode: "0700"
  loop: "{{ glance_disks }}"

- name: Write the settings
  ansible.builtin.copy:
    dest: /etc/glance/glanced.toml
    mode: "0644"
    content: |
      # Written by Ansible.
      {% for key, value in ({'disk': glance_disks} | combine(glance_settings)).items() %}
      {{ key }} = {{ value | to_json }}
      {% endfor %}
  notify: Restart glanced

- name: Start the existing members and the host that issues the invite
  ansible.builtin.service:
    name: glanced
    state: started
    enabled: true
  when: glance_state.stat.exists or inventory_hostname == glance_seed

- name: Join the new hosts
  ansible.builtin.include_tasks: join.yml
  when: not glance_state.stat.exists and inventory_hostname != glance_seed
