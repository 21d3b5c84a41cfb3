# shellcheck shell=bash
# Writes the archive `good`, and one archive for each kind of fault.
# shellcheck disable=SC2238 # `cut` is the name of a file.

archive good "add('one', bytes(5000)); add('two')"
head -c 3000 good > cut; head -c 5700 good > header; echo text > text; : > empty
cp good flipped; printf X | dd of=flipped bs=1 seek=5632 conv=notrunc status=none
gzip < good | head -c -4 > sum.gz
archive loop "add('a', type=t.SYMTYPE, linkname='a'); add('a/b')"
archive link "add('a', type=t.LNKTYPE, linkname='/etc/passwd')"
archive under "add('a'); add('a/b')"
archive number "raw(b'a', fields={108: b'12x'})"
archive map "add('a', b'x', pax_headers={'GNU.sparse.size': '9', 'GNU.sparse.map': '5,9'})"
