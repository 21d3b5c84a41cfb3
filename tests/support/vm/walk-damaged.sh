# shellcheck shell=bash
# Mounts, uses and repairs each damaged image in /share. It prints a line for each that the kernel
# accepts.
# shellcheck disable=SC2164 # The runner stops the script if cd fails.
# shellcheck disable=SC2086 # The values that are not quoted have no spaces or wildcards.

use() {
    find . -type f -print0 | xargs -0r head -c 20000; getfattr -Rhdm - .; grainfs usage .
    mkdir new; echo more >> size-750; mv outer wide/; truncate -s 1 sparse; grainfs compact .; rm -rf moved wide
}
for image in /share/*.img; do
    dd if=$image of=/dev/pmem0 bs=4M status=none
    if mount -t grainfs -o errors=continue /dev/pmem0 /mnt 2> /dev/null; then
        (cd /mnt; set +e; use; true) &> /dev/null; umount /mnt; echo mounted
    fi
    fsck.grainfs -y /dev/pmem0 > /tmp/report || [ $? = 1 ] || { echo $image; cat /tmp/report; exit 1; }
done
