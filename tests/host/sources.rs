// SPDX-License-Identifier: GPL-2.0

//! `mkfs.grainfs -d` with tar archives, and images that can be made again.

use grainfs_tests::vm::{Bench, DESCRIBE, MAKE_TREE};

/// A folder with `tree`, which has every kind of file.
fn with_tree() -> Bench {
    let bench = Bench::default();
    bench.host(&format!(
        "mkdir tree; cd tree; {MAKE_TREE}\nsetfattr -n 'user.a=%' -v 0x0a000a size-127
        for at in $(seq 40); do echo $at | dd of=scattered bs=64K seek=$at status=none; done"
    ));
    bench
}

/// `archive NAME PYTHON`: an archive of the members that `add(name, bytes, **fields)` is called with.
const ARCHIVE: &str = r#"archive() { python3 -c "
import io, tarfile as t
out = t.open('$1', 'w')
def add(name, data=b'', **fields):
    member = t.TarInfo(name); member.size = len(data); member.mode = 0o755
    for key, value in fields.items(): setattr(member, key, value)
    out.addfile(member, io.BytesIO(data))
$2
out.close()"; }"#;

#[test]
fn an_archive_gives_the_same_files_as_its_tree_in_each_format() {
    with_tree().host(&format!(
        "{DESCRIBE}
        for version in 0.0 0.1 1.0; do
            tar -cS --sparse-version=$version --xattrs --format=pax -C tree . | mkfs.grainfs -qf -d - image 16M
            fsck.grainfs -n image; grainfs extract image $version; diff <(describe tree) <(describe $version)
        done
        tar -czSf gnu.tar.gz --format=gnu -C tree .; mkfs.grainfs -qf -d gnu.tar.gz image
        grainfs extract image gnu; tar -df gnu.tar.gz -C gnu; chmod -R u+w ."
    ));
}

#[test]
fn dots_absolute_names_and_symlinks_in_an_archive_stay_inside_the_image() {
    let bench = Bench::default();
    let said = bench.host(&format!(
        r#"{ARCHIVE}
        mkdir -p outside work; echo secret > outside/secret; cd work
        archive a.tar "
add('../../outside/dots', b'1'); add('/absolute', b'2')
add('up', type=t.SYMTYPE, linkname='../../outside'); add('up/through', b'3')
add('top', type=t.SYMTYPE, linkname='/outside'); add('top/secret', b'4')
add('hard', type=t.LNKTYPE, linkname='../outside/secret')
add('again', type=t.SYMTYPE, linkname='../outside/secret'); add('again', b'5')"
        mkfs.grainfs -qd a.tar image 4M; fsck.grainfs -n image >&2; grainfs extract image out
        ls ../outside; cat ../outside/secret; cd out; grep -r . | LC_ALL=C sort"#
    ));
    let inside =
        "absolute:2\nagain:5\nhard:4\noutside/dots:1\noutside/secret:4\noutside/through:3\n";
    assert_eq!(said, format!("secret\nsecret\n{inside}"));
}

#[test]
fn a_bad_archive_is_named_and_leaves_no_filesystem() {
    let bench = Bench::default();
    bench.host(&format!(
        r#"{ARCHIVE}
        archive good "add('one', bytes(5000)); add('two')"
        head -c 3000 good > cut; head -c 5632 good > between; echo text > text; : > empty
        cp good flipped; printf X | dd of=flipped bs=1 seek=5632 conv=notrunc status=none
        cat good good > twice
        gzip < good | head -c -4 > sum.gz
        archive loop "add('a', type=t.SYMTYPE, linkname='a'); add('a/b')"
        archive link "add('a', type=t.LNKTYPE, linkname='/etc/passwd')"
        archive under "add('a'); add('a/b')"
        archive acl "add('a', pax_headers={{'SCHILY.acl.access': 'user:bin:r--,mask::r--'}})"
        archive map "add('a', b'x', pax_headers={{'GNU.sparse.size': '9', 'GNU.sparse.map': '5,9'}})""#
    ));
    for (name, cause) in [
        ("cut", "cannot copy one: the archive is cut short"),
        ("between", "the archive is cut short"),
        ("text", "neither a directory nor a tar archive"),
        ("empty", "neither a directory nor a tar archive"),
        ("flipped", "a header of the archive is damaged"),
        ("twice", "there is more after the end of the archive"),
        ("/dev/zero", "there is more after the end of the archive"),
        ("sum.gz", "the archive is damaged"),
        ("loop", "a/b: its path has too many symlinks"),
        ("link", "a link to /etc/passwd, which is no earlier file"),
        ("under", "cannot copy a/b: not a directory"),
        ("acl", "a: it has an ACL only as text"),
        ("map", "a: its map of holes is out of order"),
    ] {
        let said = bench.host(&format!("mkfs.grainfs -d {name} image 4M 2>&1 || [ ! -e image ]"));
        assert!(said.contains(cause), "{name}: {said}");
    }
    let said = bench.host("cp good copy; mkfs.grainfs -fd good good 4M 2>&1 || cmp good copy");
    assert!(said.contains("it is the image"), "{said}");
}

#[test]
fn a_uuid_and_a_date_give_the_same_image_whatever_the_device_and_the_source_have_been_through() {
    let said = with_tree().host(
        "export SOURCE_DATE_EPOCH=1700000000; truncate -s 1M tree/hole
        make() { mkfs.grainfs -qf -U 01234567-89ab-cdef-0123-456789abcdef -d $1 $2 --datadev $2.disk --datadev-size 16M 4M; }
        make tree first; tar -cf 1.tar --sort=name -C tree .; make 1.tar third
        cp -a --sparse=never tree copy; touch -a copy/size-1; touch copy/size-0; chmod -R u+r copy
        head -c 4M /dev/urandom > second; head -c 16M /dev/urandom > second.disk
        make copy second; cmp first second; cmp first.disk second.disk
        tar -cf 2.tar --sort=name -C copy .; make 2.tar second; cmp third second
        grainfs extract --datadev first.disk first out; stat -c %Y out/size-0 out/size-129; cmp {tree,out}/sparse
        chmod -R u+w .; SOURCE_DATE_EPOCH=soon make tree first 2>&1 || true",
    );
    assert!(
        said.starts_with("1700000000\n-446") && said.contains("whole seconds since 1970"),
        "{said}"
    );
}
