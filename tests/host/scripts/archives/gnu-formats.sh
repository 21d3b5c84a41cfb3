# shellcheck shell=bash
# Archives `tree` in each format of GNU tar, and compares what mkfs makes of each archive.
# shellcheck disable=SC2086 # The options are meant to be split into words.

for options in -H{v7,oldgnu,gnu,ustar,pax} '-S -H'{oldgnu,gnu} '-S -Hpax --sparse-version='{0.0,0.1,1.0} \
    '-V backup -H'{gnu,pax} '-GS -H'{gnu,pax} '-g snapshot' '-b 1' '-b 2048' '--owner=:3000000000 --mtime=@-5' \
    '-Hpax --pax-option=uid=77,comment=hello' '-P --transform=s,^,//,' '--mode=a+s'; do
    echo "$options" >&2; tar $options -cf a.tar -C tree .; like_gnu_tar a.tar
done
