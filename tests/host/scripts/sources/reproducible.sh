# shellcheck shell=bash
# Makes images of `tree` and of a copy, and compares them. It prints two times, and the error for a
# bad date.
# shellcheck disable=SC2086 # The values that are not quoted have no spaces or wildcards.

export SOURCE_DATE_EPOCH=1700000000; truncate -s 1M tree/hole
make() { mkfs.grainfs -qf -U 01234567-89ab-cdef-0123-456789abcdef -d $1 $2 --datadev $2.disk --datadev-size 16M 4M; }
make tree first; tar -cf 1.tar --sort=name -C tree .; make 1.tar third
cp -a --sparse=never tree copy; touch -a copy/size-1; touch copy/size-0; chmod -R u+r copy
head -c 4M /dev/urandom > second; head -c 16M /dev/urandom > second.disk
make copy second; cmp first second; cmp first.disk second.disk
tar -cf 2.tar --sort=name -C copy .; make 2.tar second; cmp third second
grainfs extract --datadev first.disk first out; stat -c %Y out/size-0 out/size-129; cmp {tree,out}/sparse
chmod -R u+w .; SOURCE_DATE_EPOCH=soon make tree first 2>&1 || true
