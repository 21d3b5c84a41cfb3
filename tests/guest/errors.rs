// SPDX-License-Identifier: GPL-2.0

//! Damage that a mounted filesystem meets, its repair, and ioctls with any arguments.

use crate::machine::{at, errno, failure, mount, python, sh, take_log, unmount, Mounted, SMALL};
use crate::mounting::poke;
use grainfs_tests::images::checksums::Checksums;
use grainfs_tests::simulated::Bytes;
use grainfs_tests::vm::mapping::Mapping;
use rustix::io::Errno;
use rustix::mount::{mount_remount, MountFlags};
use std::fs;

/// Mounts a filesystem with the files `good` and `bad`, of which the second has a damaged inode.
fn mount_damaged(options: &str) {
    drop((
        Mounted::new(SMALL),
        sh("echo kept | tee /mnt/good /mnt/bad; chown 1684234849 /mnt/bad"),
    ));
    let is_bad = |slot: &[u8]| slot[4..6] == 0o100644u16.to_le_bytes() && slot[72..76] == *b"abcd";
    let slot = fs::read(SMALL)
        .unwrap()
        .chunks(128)
        .position(is_bad)
        .unwrap();
    poke(SMALL, slot as u64 * 128 + 72, "x");
    mount(SMALL, MountFlags::empty(), options).unwrap();
}

#[test]
fn with_errors_continue_a_damaged_inode_gives_one_error_and_one_log_line() {
    mount_damaged("errors=panic");
    let options = sh("mount -o remount,errors=continue /mnt; mount -o remount,noatime /mnt; findmnt -no FS-OPTIONS /mnt");
    let outcomes = [
        errno(fs::metadata(at("bad"))),
        errno(fs::write(at("good"), "new")),
    ];
    unmount();
    assert_eq!(
        (options.as_str(), outcomes),
        (
            "rw,dax=always,errors=continue\n",
            [Some(Errno::BADMSG), None]
        )
    );
    let log = take_log();
    assert!(
        log.len() == 1
            && log[0].contains("(pmem1): inode")
            && log[0].ends_with("is corrupt: bad checksum"),
        "{log:?}"
    );
}

#[test]
fn by_default_damage_stops_all_writes_until_a_repair() {
    mount_damaged("");
    let mut open = fs::File::options().append(true).open(at("good")).unwrap();
    let found = errno(fs::metadata(at("bad")));
    let written = || sh("cat /sys/fs/grainfs/pmem1/bytes_written");
    let before = written();
    let refused = [
        errno(std::io::Write::write(&mut open, b"more")),
        errno(fs::create_dir(at("new"))),
        errno(fs::remove_file(at("good"))),
        mount_remount("/mnt", MountFlags::empty(), "").err(),
    ];
    drop(open);
    let seen = sh("cat /mnt/good; findmnt -no FS-OPTIONS /mnt; mount -o remount,ro /mnt");
    let (after, busy) = (written(), failure(&format!("fsck.grainfs -y {SMALL}")));
    unmount();
    assert_eq!(
        (found, refused, after),
        (Some(Errno::BADMSG), [Some(Errno::ROFS); 4], before)
    );
    assert_eq!(seen, "kept\nrw,dax=always,emergency_ro\n");
    assert!(busy.contains("mounted") && take_log()[1].contains("now read-only"));

    let report = sh(&format!("fsck.grainfs -p {SMALL} || echo status $?"));
    assert!(
        report.contains("/bad (inode ") && report.ends_with("status 1\n"),
        "{report}"
    );
    let _mounted = Mounted::existing(SMALL);
    assert_eq!(sh("cd /mnt; mkdir new; ls; cat good"), "good\nnew\nkept\n");
}

#[test]
fn a_block_that_two_files_claim_is_mapped_for_only_one_of_them() {
    /// Where the owner and the file map are in an inode.
    const OWNER: usize = 72;
    const MAP: usize = 80;
    const HUGE: usize = 2 << 20;
    // Each case has the size of the files, and the size of the page that each file maps.
    for (size, pages) in [
        (4096, [4096, 4096]),
        (HUGE, [HUGE, HUGE]),
        (HUGE, [4096, HUGE]),
        (HUGE, [HUGE, 4096]),
    ] {
        let files = format!(
            "cd /mnt; for name in a b; do fallocate -l {size} $name
            head -c {size} /dev/urandom 1<> $name; chown 1684234849 $name; done"
        );
        drop((Mounted::new(SMALL), sh(&files)));
        let bytes = fs::read(SMALL).unwrap();
        let is_theirs = |&at: &usize| {
            bytes[at + 4..at + 6] == 0o100644u16.to_le_bytes()
                && bytes[at + OWNER..].starts_with(b"abcd")
        };
        let slots: Vec<usize> = (0..bytes.len()).step_by(128).filter(is_theirs).collect();
        let mut image = Bytes::of(&bytes);
        let checksums = Checksums::find(&image);
        slots
            .iter()
            .for_each(|&at| image.write((at + MAP) as u64, &bytes[slots[0] + MAP..slots[0] + 128]));
        checksums.restore(&mut image);
        fs::write(SMALL, image.to_vec()).unwrap();

        mount(SMALL, MountFlags::empty(), "").unwrap();
        let mappings =
            ["a", "b"].map(|name| Mapping::read_only(fs::File::open(at(name)).unwrap(), size));
        // A huge page must notice a small page of another file anywhere among its own.
        let touch = |index: usize| {
            if pages[index] < HUGE {
                mappings[index].forbid_huge_pages();
            }
            mappings[index].populate(size / 2..size / 2 + 1, false)
        };
        let outcomes = [touch(0), touch(1)];
        drop(mappings);
        unmount();
        assert_eq!(outcomes, [Ok(()), Err(Errno::FAULT)]);
        assert!(take_log()
            .concat()
            .contains("a block that does not belong there"));
    }
}

#[test]
fn random_arguments_of_the_ioctls_harm_nothing() {
    let _mounted = Mounted::new(SMALL);
    let code = r#"import random
random.seed(1)
os.mkdir("d")
for name in range(200): open(f"d/{name}", "w").write("x" * name * 30)
files, room = [os.open(path, os.O_RDONLY) for path in (".", "d", "d/199")], ctypes.create_string_buffer(1 << 20)
number = lambda: random.choice([0, 1, 2, random.getrandbits(8), random.getrandbits(32), random.getrandbits(64), 2**64 - 1])
results = set()
for _ in range(3000):
    pieces = random.choice([ctypes.addressof(room)] * 3 + [0, 2**63, 2**64 - 8])
    cursor = struct.pack("IIQQQ", number() % 2**32, number() % 2**32, number(), number(), number())
    argument = bytearray(cursor + struct.pack("QIIQ", pieces, random.choice([0, 1279, 1280, 5000]), 0, number()) + random.randbytes(200))
    request = random.choice([0x8018bf01, 0xc038bf02, 0xc038bf02, 0xc038bf03, 0xc038bf03, 0xc038bf04, 0x81009431, 0x41009432])
    results.add(fails(fcntl.ioctl, random.choice(files), request, argument) or "ok")
print(*sorted(results))"#;
    assert_eq!(python(code), "EFAULT EINVAL ENOTTY ok\n");
}
