# shellcheck shell=bash
# Shell functions for the tests of tar archives.
# 
# - `archive NAME PYTHON` writes an archive. `add(name, bytes, **fields)` adds a member with the
#   fields of Python's `TarInfo`. In `raw(name, bytes, {offset: bytes})`, the header is in the V7
#   format, but for the given bytes. `end` is what follows the last member.
# - `like_gnu_tar VOLUME...` fails unless the image has the tree that GNU tar extracts. It leaves
#   that in `got`, and prints the warnings of mkfs.
# shellcheck disable=SC2164 # The runner stops the script if cd fails.

archive() { python3 -c "
import tarfile as t
out, end = open('$1', 'wb'), bytes(1024)
def body(data): out.write(data + bytes(-len(data) % 512))
def add(name, data=b'', **fields):
    member = t.TarInfo(name); member.size = len(data); member.mode = 0o755
    for key, value in fields.items(): setattr(member, key, value)
    out.write(member.tobuf(t.PAX_FORMAT)); body(data)
def raw(name, data=b'', fields={}, signed=False):
    header = bytearray(512)
    usual = {0: name, 100: b'   755 ', 124: b'%11o ' % len(data), 136: b'1', 148: b' ' * 8}
    for at, value in {**usual, **fields}.items(): header[at:at + len(value)] = value
    header[148:155] = b'%6o\0' % sum(byte - 256 * (signed and byte > 127) for byte in header)
    out.write(header); body(data)
def pax(kind, **records):
    lines = [' %s=%s\n' % pair for pair in records.items()]
    raw(b'pax', ''.join('%03d%s' % (len(line) + 3, line) for line in lines).encode(), {156: kind})
$2
out.write(end)"; }
everything() (
    touch -d @0 "$1"; describe "$1"
    cd "$1"; find . -print0 | LC_ALL=C sort -z | xargs -0 getfattr -hd -m - -e hex
)
like_gnu_tar() {
    rm -rf want got; mkdir want
    tar -xp --numeric-owner --acls --xattrs --xattrs-include='*' ${2:+-M} "${@/#/-f}" -C want 2> complaints ||
        { cat complaints >&2; return 1; }
    mkfs.grainfs -qf "${@/#/-d}" image 8M 2> warnings || { cat warnings >&2; return 1; }
    fsck.grainfs -n image > report; grainfs extract image got
    diff <(everything want) <(everything got) >&2
    sed 's/^mkfs.grainfs: warning: //' warnings
}
