#!/bin/bash
# The guest's part of the test with its root on grainfs.
set -euxo pipefail
[ -z "$(systemctl --failed --no-legend)" ]
findmnt -t grainfs /
grep clean /run/initramfs/fsck.log
bash -lic 'uname -a > /root/written' </dev/null
[ -z "$(dpkg --verify bash coreutils systemd | sed '/^missing/d')" ]
echo 'root:' passed
