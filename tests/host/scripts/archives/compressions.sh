# shellcheck shell=bash
# Gives mkfs an archive in each compression. The last command prints the error for a missing gzip.
# shellcheck disable=SC2086 # $program is meant to be split into words, and no name has a space.
# shellcheck disable=SC2002 # mkfs must read from a pipe.
# shellcheck disable=SC2238 # `cut` is the name of a file.

seq 50000 > text; tar -cf a.tar text
check() { rm -rf got; mkfs.grainfs -qf -d $1 image 4M; grainfs extract image got; cmp text got/text; }
for program in gzip bzip2 xz 'xz --format=lzma' lzip lzop zstd 'pzstd -q' compress lz4; do
    $program -c < a.tar > packed; check packed; cat packed | check -
    head -c -3 packed > cut; fails mkfs.grainfs -qf -d cut image 2> said || [ $program = compress ]
done
xz --format=lzma --lzma1=lc=0 < a.tar > odd.tlz; check odd.tlz
cp a.tar plain.tar.gz; check plain.tar.gz
(head -c 5000 a.tar | gzip; tail -c +5001 a.tar | gzip) | check -
gzip a.tar; mkfs=$(command -v mkfs.grainfs); PATH=/nowhere fails $mkfs -qf -d a.tar.gz image 2>&1
