# shellcheck shell=bash
# Unpacks members whose paths lead outside, and prints what is then outside and inside the image.
# shellcheck disable=SC2164 # The runner stops the script if cd fails.

mkdir -p outside work; echo secret > outside/secret; cd work
archive a.tar "
add('../../outside/dots', b'1'); add('/absolute', b'2')
add('up', type=t.SYMTYPE, linkname='../../outside'); add('up/through', b'3')
add('top', type=t.SYMTYPE, linkname='/outside'); add('top/secret', b'4')
add('hard', type=t.LNKTYPE, linkname='../outside/secret')
add('again', type=t.SYMTYPE, linkname='../outside/secret'); add('again', b'5')"
mkfs.grainfs -qd a.tar image 4M; fsck.grainfs -n image >&2; grainfs extract image out
ls ../outside; cat ../outside/secret; cd out; grep -r . | LC_ALL=C sort
