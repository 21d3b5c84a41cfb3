# shellcheck shell=bash
# Archives `tree` in each sparse format, and compares what mkfs makes of each archive with the tree.

for version in 0.0 0.1 1.0; do
    tar -cS --sparse-version=$version --xattrs --format=pax -C tree . | mkfs.grainfs -qf -d - image 16M
    fsck.grainfs -n image; grainfs extract image $version; diff <(describe tree) <(describe $version)
done
tar -czSf gnu.tar.gz --format=gnu -C tree .; mkfs.grainfs -qf -d gnu.tar.gz image
grainfs extract image gnu; tar -df gnu.tar.gz -C gnu; chmod -R u+w .
