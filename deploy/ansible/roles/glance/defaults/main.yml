---
# The path of the Debian package on the controller, as deploy/debian/build prints it. Required.
glance_package: ""

# The host that issues the invite for new hosts. By default it is the first host that is already a
# member. If there is none, it is the first host of the group, which then founds the cluster.
# Set it yourself when --limit leaves out every existing member.
glance_seed: >-
  {{ (groups['glance'] | map('extract', hostvars) | selectattr('glance_state', 'defined')
      | selectattr('glance_state.stat.exists') | map(attribute='inventory_hostname') | list
      + groups['glance']) | first }}

# Settings to write to glanced.toml. A value is a string, a number, a boolean or a list of those:
#   glance_settings: {operators: adm, http: "127.0.0.1:7465", root: [/home, /srv]}
glance_settings: {}

# Directories for stored objects. The role creates them, and makes the user `glance` their owner.
glance_disks: []
