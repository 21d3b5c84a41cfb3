// SPDX-License-Identifier: GPL-2.0

//! `mkfs.grainfs -d` with directories and tar archives, and images that can be made again.

use crate::archives::FUNCTIONS;
use grainfs_engine::format::Flags;
use grainfs_engine::{FileKind, Timestamp};
use grainfs_tests::engine::Engine;
use grainfs_tests::simulated::{Bytes, Simulated};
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

/// Opens the file `image` of `bench`. Unlike an extracted copy, this shows owners and devices to
/// any user.
fn image(bench: &Bench) -> Engine {
    let bytes = Bytes::of(&std::fs::read(bench.path("image")).unwrap());
    let engine = Engine::read_only(&Simulated::holding(bytes));
    engine.assert_clean();
    engine
}

fn xattr(engine: &Engine, path: &str, name: &str) -> Option<Vec<u8>> {
    engine
        .xattrs(engine.resolve(path).unwrap())
        .unwrap()
        .remove(name)
}

#[test]
fn an_archive_gives_the_same_files_as_its_tree_in_each_format() {
    with_tree().host(&format!(
        "{DESCRIBE}\n{}",
        include_str!("scripts/sources/formats.sh")
    ));
}

#[test]
fn dots_absolute_names_and_symlinks_in_an_archive_stay_inside_the_image() {
    let bench = Bench::default();
    let said = bench.host(&format!(
        "{FUNCTIONS}\n{}",
        include_str!("scripts/sources/paths.sh")
    ));
    let inside =
        "absolute:2\nagain:5\nhard:4\noutside/dots:1\noutside/secret:4\noutside/through:3\n";
    assert_eq!(said, format!("secret\nsecret\n{inside}"));
}

#[test]
fn a_bad_archive_is_named_and_leaves_no_filesystem() {
    let bench = Bench::default();
    bench.host(&format!(
        "{FUNCTIONS}\n{}",
        include_str!("scripts/sources/bad-archives.sh")
    ));
    for (name, cause) in [
        ("cut", "cannot copy one: the archive is cut short"),
        ("header", "the archive is cut short"),
        ("text", "neither a directory nor a tar archive"),
        ("empty", "neither a directory nor a tar archive"),
        ("flipped", "a header of the archive is damaged"),
        ("sum.gz", "the archive is damaged"),
        ("loop", "a/b: its path has too many symlinks"),
        ("link", "a link to /etc/passwd, which is no earlier file"),
        ("under", "cannot copy a/b: not a directory"),
        ("number", "a: a number in its header is malformed"),
        ("map", "a: its map of holes is out of order"),
    ] {
        let said = bench.host(&format!(
            "mkfs.grainfs -d {name} image 4M 2>&1 || [ ! -e image ]"
        ));
        assert!(said.contains(cause), "{name}: {said}");
    }
    let said = bench.host("cp good copy; mkfs.grainfs -fd good good 4M 2>&1 || cmp good copy");
    assert!(said.contains("it is the image"), "{said}");
}

#[test]
fn a_uuid_and_a_date_give_the_same_image_whatever_the_device_and_the_source_have_been_through() {
    let said = with_tree().host(include_str!("scripts/sources/reproducible.sh"));
    assert!(
        said.starts_with("1700000000\n-446") && said.contains("whole seconds since 1970"),
        "{said}"
    );
}

#[test]
fn under_fakeroot_the_image_has_the_pretended_owners_modes_devices_and_attributes() {
    let bench = Bench::default();
    bench.host(include_str!("scripts/sources/fakeroot.sh"));
    let engine = image(&bench);
    let shown = |path| {
        let file = engine.attributes(path);
        (file.kind, file.uid, file.gid, file.device)
    };
    assert_eq!(shown(""), (FileKind::Directory, 3, 4, 0));
    assert_eq!(shown("su"), (FileKind::Regular, 0, 42, 0));
    assert_eq!(shown("again"), (FileKind::CharDevice, 5, 6, 1 << 20 | 3));
    assert_eq!(
        shown("disk"),
        (FileKind::BlockDevice, 0, 0, 259 << 20 | 300)
    );
    assert_eq!(shown("link"), (FileKind::Symlink, 7, 8, 0));
    assert_eq!(
        ["su", "closed/secret"].map(|it| engine.attributes(it).permissions),
        [0o4755, 0]
    );
    assert_eq!(engine.attributes("null").links, 2);
    assert_eq!(xattr(&engine, "su", "user.real").unwrap(), b"1");
    assert_eq!(xattr(&engine, "su", "security.note").unwrap(), b"2");
    assert_eq!(xattr(&engine, "link", "trusted.note").unwrap(), b"3");
}

#[test]
fn sockets_and_flags_of_a_directory_are_kept_and_the_rest_is_named() {
    let bench = Bench::default();
    let said = bench.host(
        "mkdir -p tree/d; cd tree; touch d/plain late; chattr +dA d; touch -d 2300-01-01 late
        python3 -c \"import os, stat; os.mknod('socket', stat.S_IFSOCK)\"; cd ..
        fakeroot sh -ec 'setfattr -n btrfs.compression -v lzo tree/d; mkfs.grainfs -qd tree image 4M' 2>&1
        mkfs.grainfs -qd /proc/sys/fs/inotify other 4M 2>&1",
    );
    let lines: Vec<&str> = said.lines().collect();
    assert_eq!(lines.len(), 3, "{said}");
    assert!(
        lines[0].contains("tree/d: left out the extended attribute btrfs.compression"),
        "{said}"
    );
    assert!(
        lines[1].contains("tree/late: moved a time into the range of grainfs"),
        "{said}"
    );
    assert!(lines[2].contains("the copy may be incomplete"), "{said}");
    let engine = image(&bench);
    assert_eq!(engine.attributes("socket").kind, FileKind::Socket);
    assert_eq!(
        engine.attributes("d").flags,
        Flags(Flags::NO_DUMP | Flags::NO_ATIME)
    );
    assert_eq!(engine.attributes("d/plain").flags, Flags::default());
    assert_eq!(
        engine.attributes("late").modified.seconds(),
        Timestamp::MAX_SECONDS
    );
}

#[test]
fn an_acl_never_grants_more_than_the_mode_shows() {
    let bench = Bench::default();
    bench.host(
        "touch f; setfacl -m u:1234:rwx f; tar --xattrs --mode=640 -cf a.tar f; mkfs.grainfs -qd a.tar image 4M
        chmod 640 f; getfattr --only-values -n system.posix_acl_access f > after-chmod",
    );
    let (engine, expected) = (
        image(&bench),
        std::fs::read(bench.path("after-chmod")).unwrap(),
    );
    assert_eq!(engine.attributes("f").permissions, 0o640);
    assert_eq!(
        xattr(&engine, "f", "system.posix_acl_access").unwrap(),
        expected
    );
}

#[test]
fn a_security_label_in_an_archive_is_stored_as_selinux_stores_it() {
    let bench = Bench::default();
    bench.host(&format!(
        r#"{FUNCTIONS}
        archive a.tar "add('f', pax_headers={{'RHT.security.selinux': 'u:r:t:s0'}})"
        mkfs.grainfs -qd a.tar image 4M"#
    ));
    assert_eq!(
        xattr(&image(&bench), "f", "security.selinux").unwrap(),
        b"u:r:t:s0\0"
    );
}

#[test]
fn a_source_lowers_the_protection_only_where_it_names_protect() {
    let bench = Bench::default();
    bench.host(
        "mkdir -p tree/d; for file in plain packed bare d/inner; do seq 9000 > tree/$file; done
        policy() { setfattr -n user.grainfs.policy -v $1 tree/$2; }
        policy compress=lz4 .; policy compress=zstd packed; policy compress=none d; policy protect=none bare
        tar --xattrs -cf a.tar -C tree .",
    );
    for source in ["tree", "a.tar"] {
        bench.host(&format!(
            "mkfs.grainfs -qf --policy protect=parity -d {source} image 4M"
        ));
        let engine = image(&bench);
        for (path, policy) in [
            ("", "protect=parity,compress=lz4"),
            ("plain", "protect=parity,compress=lz4"),
            ("packed", "protect=parity,compress=zstd"),
            ("d/inner", "protect=parity"),
            ("bare", "compress=lz4"),
        ] {
            assert_eq!(
                engine.attributes(path).policy.to_string(),
                policy,
                "{path} of {source}"
            );
        }
    }
}
