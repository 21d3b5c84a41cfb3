# shellcheck shell=bash
# `describe DIR` prints all that a copy of the tree DIR must keep.
# shellcheck disable=SC2164 # The runner stops the script if cd fails.

describe() (
    cd "$1"
    find . -printf '%p %y %m %U:%G %T@ ' \( -type d -printf '\n' -o -printf '%n %s %l\n' \) | LC_ALL=C sort
    find . -type f -size -64M -print0 | LC_ALL=C sort -z | xargs -0r md5sum
    find . \( -type b -o -type c \) -print0 | LC_ALL=C sort -z | xargs -0r stat -c '%n %t:%T'
    find . -maxdepth 1 -print0 | LC_ALL=C sort -z | xargs -0 getfattr -hd
)
