# shellcheck shell=bash
# Compares mkfs with GNU tar on the headers of old and foreign tars, and counts the files.
# shellcheck disable=SC2012 # The script chooses the names of the files.

archive a.tar "
raw(b'blank-owners', b'npm'); raw(b'caf\xe9', b'Sun', signed=True)
raw(b'v7-directory/', fields={124: b'%11o ' % 1})
for kind in b'1256': raw(b'sized-%c' % kind, fields={124: b'%11o ' % 700, 156: bytes([kind]), 157: b'blank-owners'})
raw(b'whole-mode', fields={100: b'0100640\0', 108: b'77777777', 136: b'\xff' * 12})
raw(b'contiguous', b'7', {156: b'7'}); raw(b'unknown', b'Z', {156: b'Z'})
raw(b'no-prefix', fields={257: b'ustar  \0', 345: b'14000000000'})
add('no-owner', uid=2**32 - 1); add('mac-link', type=t.SYMTYPE, linkname='x', mode=0o700)
add('spare', b'abcd', pax_headers={'GNU.sparse.size': '515', 'GNU.sparse.numblocks': '1', 'GNU.sparse.map': '512,3'})
pax(b'X', path='solaris'); raw(b'short')
time, entry = b'0' * 11 + b' ', lambda *numbers: b''.join(b'%011o ' % number for number in numbers)
raw(b'star', entry(8192, 512).ljust(512, b'\0') + b's' * 512,
    {124: entry(512), 156: b'S', 257: b'ustar\x0000', 452: entry(8704), 476: time, 488: time})"
like_gnu_tar a.tar; ls got | wc -l
