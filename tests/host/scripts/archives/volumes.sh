# shellcheck shell=bash
# Joins volumes that were split at many places, and then prints the errors for wrong sets of
# volumes.
# shellcheck disable=SC2046,SC2086 # The options and the lists of volumes are meant to be split into words.

mkdir tree; seq 3000 > tree/text; seq 9 > tree/$(printf 'n%.0s' $(seq 120))
for at in 1 2; do seq 700 | dd of=tree/sparse bs=64K seek=$at status=none; done
for options in '-S -H'{gnu,pax} '-V label -H'{gnu,pax}; do for kib in 4 5 6 7 8 9; do
    echo "$options $kib" >&2; rm -rf volume-* got
    tar -cM -b 1 -L $kib $options --sort=name -C tree -fvolume-{100..300} .
    mkfs.grainfs -qf $(printf -- '-d %s ' volume-*) image 4M 2>&1; grainfs extract image got; diff -r tree got
done; done
tar -cM -L 10 -C tree -f{one,two,three} text; tar -cf other tree
for volumes in one two 'one other' 'one two other' 'one one' 'one tree'; do
    fails mkfs.grainfs -qf $(printf -- '-d %s ' $volumes) image 2>&1 | sed 's/.*: //'
done
