// SPDX-License-Identifier: GPL-2.0

//! `mkfs.grainfs -d` makes of an archive what GNU tar makes of it.

use grainfs_tests::vm::{Bench, DESCRIBE};

/// Shell functions for these tests.
///
/// - `archive NAME PYTHON` writes an archive. `add(name, bytes, **fields)` adds a member with the
///   fields of Python's `TarInfo`. In `raw(name, bytes, {offset: bytes})`, the header is in the V7
///   format, but for the given bytes. `end` is what follows the last member.
/// - `like_gnu_tar VOLUME...` fails unless the image has the tree that GNU tar extracts. It leaves
///   that in `got`, and prints the warnings of mkfs.
pub const FUNCTIONS: &str = r#"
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
"#;

/// Makes `tree`, with what every format of tar can store.
const TREE: &str =
    "mkdir -p tree/d/e; seq 5000 > tree/d/text; : > tree/empty; ln tree/d/text tree/again
    ln -s d/text tree/link; chmod 4751 tree/d/text; chmod 1777 tree/d/e
    for at in $(seq 30); do echo $at | dd of=tree/sparse bs=64K seek=$at status=none; done";

/// Runs `script` in a new folder, with [`FUNCTIONS`].
#[track_caller]
fn run(script: &str) -> String {
    Bench::default().host(&format!("{DESCRIBE}{FUNCTIONS}{script}"))
}

#[test]
fn every_format_and_option_of_gnu_tar_is_taken_without_a_warning() {
    let said = run(&format!(
        "{TREE}
        for options in -H{{v7,oldgnu,gnu,ustar,pax}} '-S -H'{{oldgnu,gnu}} '-S -Hpax --sparse-version='{{0.0,0.1,1.0}} \
            '-V backup -H'{{gnu,pax}} '-GS -H'{{gnu,pax}} '-g snapshot' '-b 1' '-b 2048' '--owner=:3000000000 --mtime=@-5' \
            '-Hpax --pax-option=uid=77,comment=hello' '-P --transform=s,^,//,' '--mode=a+s'; do
            echo \"$options\" >&2; tar $options -cf a.tar -C tree .; like_gnu_tar a.tar
        done"
    ));
    assert_eq!(said, "");
}

#[test]
fn every_format_of_bsdtar_is_taken() {
    let said = run(&format!(
        "{TREE}
        setfattr -n 'user.a b=%' -v 0x0a00 tree/empty; setfacl -m u:1234:rw,g:root:r -m d:u:7:rx tree/d
        for format in v7 ustar gnutar pax paxr; do
            bsdtar --format $format -cf a.tar -C tree .; like_gnu_tar a.tar
        done; getfacl -cn got/d | grep 1234"
    ));
    assert_eq!(said, "user:1234:rw-\n");
}

#[test]
fn every_compression_is_recognised_in_a_file_and_on_a_pipe() {
    let said = run(
        "seq 50000 > text; tar -cf a.tar text
        check() { rm -rf got; mkfs.grainfs -qf -d $1 image 4M; grainfs extract image got; cmp text got/text; }
        for program in gzip bzip2 xz 'xz --format=lzma' lzip lzop zstd 'pzstd -q' compress lz4; do
            $program -c < a.tar > packed; check packed; cat packed | check -
            head -c -3 packed > cut; fails mkfs.grainfs -qf -d cut image 2> said || [ $program = compress ]
        done
        xz --format=lzma --lzma1=lc=0 < a.tar > odd.tlz; check odd.tlz
        cp a.tar plain.tar.gz; check plain.tar.gz
        (head -c 5000 a.tar | gzip; tail -c +5001 a.tar | gzip) | check -
        gzip a.tar; mkfs=$(command -v mkfs.grainfs); PATH=/nowhere fails $mkfs -qf -d a.tar.gz image 2>&1",
    );
    assert!(
        said.ends_with("it is compressed; install gzip to read it\n"),
        "{said}"
    );
}

#[test]
fn the_headers_of_old_and_foreign_tars_are_understood() {
    let said = run(r#"archive a.tar "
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
        like_gnu_tar a.tar; ls got | wc -l"#);
    assert_eq!(
        said,
        "unknown: made a regular file of the unknown type 'Z'\n16\n"
    );
}

#[test]
fn of_several_extended_headers_the_last_counts() {
    let said = run(r#"archive a.tar "
pax(b'g', mtime=100); add('first'); pax(b'g', comment='git'); add('second')
pax(b'x', path='lost', mtime=5); pax(b'x', path='third'); add('short')
pax(b'x', path='fourth'); raw(b'long', b'lost\0', {156: b'L'}); add('short')
raw(b'long', b'lost\0', {156: b'L'}); raw(b'long', b'fifth\0more', {156: b'L'}); add('short')
raw(b'pax', b'15 mtime=-1.25\n\0\0\0', {156: b'x'}); add('padded')"
        like_gnu_tar a.tar; cd got; stat -c '%n %Y' *"#);
    assert_eq!(
        said,
        "fifth 0\nfirst 100\nfourth 0\npadded -2\nsecond 0\nthird 0\n"
    );
}

#[test]
fn an_unusual_end_is_taken_with_a_warning() {
    let said = run(
        r#"archive open "add('f', b'x'); end = b''"; like_gnu_tar open
        archive lone "add('f', b'x'); end = bytes(512)"; like_gnu_tar lone
        cat lone open > twice; like_gnu_tar twice
        mkfs.grainfs -qf -d /dev/zero image 2>&1"#,
    );
    assert_eq!(
        said,
        "the archive has no end mark, so later members may be missing
ignored what follows the end of the archive
mkfs.grainfs: warning: ignored what follows the end of the archive\n"
    );
}

#[test]
fn an_archive_that_is_cut_anywhere_inside_a_member_is_refused() {
    let said = run(
        r#"archive whole "add('f', bytes(600), pax_headers={'comment': 'c'}); add('g'); end = b''"
        for len in $(seq 256 256 3072); do
            if head -c $len whole | mkfs.grainfs -qf -d - image 4M 2> said; then echo $len; fi
        done"#,
    );
    assert_eq!(said, "2560\n3072\n");
}

#[test]
fn attributes_that_linux_refuses_are_left_out_with_one_warning_for_all_files() {
    let said = run(r#"archive a.tar "
def xattr(name, value='v'): return {'SCHILY.xattr.' + name: value, 'SCHILY.xattr.user.kept': 'yes'}
for name in 'abc': add(name, pax_headers=xattr('com.apple.provenance'))
add('link', type=t.SYMTYPE, linkname='a', pax_headers={'SCHILY.xattr.user.note': 'v'})
add('large', pax_headers=xattr('user.large', 'v' * 70000))
add('acl', pax_headers=xattr('system.posix_acl_access'))
add('capability', pax_headers=xattr('security.capability'))
add('bsd', pax_headers={'LIBARCHIVE.xattr.user.only': 'dg', 'SCHILY.acl.ace': 'owner@:r::allow'})"
        like_gnu_tar a.tar"#);
    assert_eq!(
        said,
        "bsd: left out an NFSv4 ACL, which grainfs does not have
a and 2 more: left out the extended attribute com.apple.provenance: it belongs to another system or filesystem
capability: left out the extended attribute security.capability: it is malformed
acl: left out the extended attribute system.posix_acl_access: it is malformed
large: left out the extended attribute user.large: its value is longer than 64 KiB
link: left out the extended attribute user.note: only a regular file or a directory can have it
bsd: left out the extended attribute user.only: it is in a form that only bsdtar reads\n"
    );
}

#[test]
fn acls_are_kept_whether_they_are_stored_as_text_or_as_attributes() {
    let said = run(&format!(
        r#"{TREE}
        setfacl -m u:1234:rw,u:root:rwx,g:daemon:r,m::r tree/empty; setfacl -m d:u::rwx tree/d/e; setfacl -m d:g:9:r tree/d
        for options in --acls '--acls --xattrs' '--acls --mode=777'; do
            tar $options -cf a.tar -C tree .; like_gnu_tar a.tar; diff <(getfacl -c tree/{{empty,d}}) <(getfacl -c got/{{empty,d}})
        done
        archive b.tar "add('f', pax_headers={{'SCHILY.acl.access': 'u::rwx,u:no-such-user:r,g::rx,m::rx,o::rx'}})"
        like_gnu_tar b.tar"#
    ));
    assert_eq!(
        said,
        "f: left out an ACL: this machine has no user named no-such-user\n"
    );
}

#[test]
fn the_volumes_of_an_archive_are_joined_wherever_they_were_split() {
    // This compares with the source, because GNU tar cannot read all of the splits that it writes.
    let said = run(
        r#"mkdir tree; seq 3000 > tree/text; seq 9 > tree/$(printf 'n%.0s' $(seq 120))
        for at in 1 2; do seq 700 | dd of=tree/sparse bs=64K seek=$at status=none; done
        for options in '-S -H'{gnu,pax} '-V label -H'{gnu,pax}; do for kib in 4 5 6 7 8 9; do
            echo "$options $kib" >&2; rm -rf volume-* got
            tar -cM -b 1 -L $kib $options --sort=name -C tree -fvolume-{100..300} .
            mkfs.grainfs -qf $(printf -- '-d %s ' volume-*) image 4M 2>&1; grainfs extract image got; diff -r tree got
        done; done
        tar -cM -L 10 -C tree -f{one,two,three} text; tar -cf other tree
        for volumes in one two 'one other' 'one two other' 'one one' 'one tree'; do
            fails mkfs.grainfs -qf $(printf -- '-d %s ' $volumes) image 2>&1 | sed 's/.*: //'
        done"#,
    );
    assert_eq!(
        said,
        "the archive is cut short; get a whole copy, or give all of its volumes
it began in an earlier volume; give all volumes, in order, each with -d
other is not the volume that follows one; give all volumes, in order
the archive ends before other, so that is not a volume of it
one is not the volume that follows one; give all volumes, in order
give one directory; -d is repeated only for the volumes of an archive\n"
    );
}

#[test]
fn unpacking_a_crafted_archive_gives_a_sound_filesystem_or_an_error() {
    let taken = crate::corruption::run(grainfs_tests::fuzz::tar, 2000);
    assert!((100..1900).contains(&taken), "{taken}");
}
