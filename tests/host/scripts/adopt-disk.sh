# shellcheck shell=bash
# Adopts `disk` with $options for fsck, compares the files with `tree`, and prints how many have
# lost data.
# shellcheck disable=SC2154 # The test sets the variables.
# shellcheck disable=SC2086 # The options are meant to be split into words.

fsck.grainfs -y --datadev disk --adopt $options image > said || [ $? = 1 ]
sed -n 's|^image: /\([0-9]*\) .*has lost data.*|\1|p' said | sort > named
grainfs extract --datadev disk image out 2> errors || [ -s named ]
sed -n 's|^out/\([0-9]*\): .*lost$|\1|p' errors | sort | diff named - >&2
for n in $(seq 200); do grep -qx $n named || cmp tree/$n out/$n >&2; done; wc -l < named
