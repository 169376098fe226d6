---
# Installs Glance on the hosts of the group `glance`, and joins them into one cluster:
#
#   ansible-playbook -i INVENTORY deploy/ansible/fleet.yml \
#     -e glance_package=$PWD/target/debian/glance-fleet_0.1.0_amd64.deb
- name: Run Glance on a fleet
  hosts: glance
  become: true
  roles: [glance]
