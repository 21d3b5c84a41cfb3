# shellcheck shell=bash
# Gives members several extended headers, and prints the name and the time that each file gets.
# shellcheck disable=SC2164 # The runner stops the script if cd fails.
# shellcheck disable=SC2035 # The script chooses the names of the files.

archive a.tar "
pax(b'g', mtime=100); add('first'); pax(b'g', comment='git'); add('second')
pax(b'x', path='lost', mtime=5); pax(b'x', path='third'); add('short')
pax(b'x', path='fourth'); raw(b'long', b'lost\0', {156: b'L'}); add('short')
raw(b'long', b'lost\0', {156: b'L'}); raw(b'long', b'fifth\0more', {156: b'L'}); add('short')
raw(b'pax', b'15 mtime=-1.25\n\0\0\0', {156: b'x'}); add('padded')"
like_gnu_tar a.tar; cd got; stat -c '%n %Y' *
