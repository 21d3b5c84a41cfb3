#!/bin/bash
# The guest's part of the test with its root on grainfs.
set -euxo pipefail
systemctl --failed --no-legend | diff /dev/null -
findmnt -t grainfs /
grep clean /run/initramfs/fsck.log
bash -lic 'uname -a > /root/written' </dev/null
dpkg --verify bash coreutils systemd | sed '/^missing/d' | diff /dev/null -
echo 'root:' passed
