#!/usr/bin/env bash
# Usage: install.sh PACKAGE SCRATCH
# Installs, runs, purges and reinstalls the Debian package. It must run in its own namespaces, where
# overlay mounts send everything that it writes into SCRATCH.
set -euo pipefail
[ $$ = 1 ]
mkdir "$2/layers"
mount -t tmpfs none "$2/layers"
for dir in etc usr var; do
  mkdir "$2/layers/$dir"{,.work}
  mount -t overlay none -o "lowerdir=/$dir,upperdir=$2/layers/$dir,workdir=$2/layers/$dir.work" "/$dir"
done
mount -t tmpfs none /run
mount -t tmpfs -o mode=755 none /srv
ip link set lo up
install -d -m 700 /srv/closed
touch /srv/closed/secret

# Starts the node with the same user and capabilities as the systemd unit.
start() {
  setpriv --reuid glance --regid glance --init-groups --no-new-privs --bounding-set -all,+dac_read_search \
    --inh-caps +dac_read_search --ambient-caps +dac_read_search glanced --system --root /srv --listen 127.0.0.1:0 --weight 1 &
  glance status --wait
}

dpkg --install "$1"
systemd-analyze verify --man=no glanced.service
start
glance find secret
echo "the state is kept" | glance store put - bucket/note
kill $!
wait $!

dpkg --purge glance-fleet
[ ! -e /usr/bin/glanced ]
dpkg --install "$1"
start
glance store get bucket/note -
