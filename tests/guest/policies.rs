// SPDX-License-Identifier: GPL-2.0

//! Policies, through the tools and the system calls.

use crate::machine::{
    at, failure, json, python, sh, take_log, unmount, Mounted, AS_USER, DATA, LARGE, SMALL,
};
use grainfs_engine::ioctl::SET_POLICY;
use grainfs_engine::space_map::{Piece, Purpose};
use grainfs_tests::model::operation::{pattern, TEXT};
use grainfs_tests::vm::mapping::Mapping;
use grainfs_tools::mount::Mount;
use std::fs::{self, File};

fn used(path: &str) -> u64 {
    sh(&format!("du -B1 /mnt/{path} | cut -f1"))
        .trim()
        .parse()
        .unwrap()
}

#[test]
fn a_policy_is_inherited_applied_to_a_tree_and_copied_by_the_usual_programs() {
    let _mounted = Mounted::new(LARGE);
    sh("cd /mnt; mkdir d; seq 30000 > d/old; ln -s /etc/passwd d/link; mkfifo d/pipe; grainfs policy set d compress=lz4");
    sh("cd /mnt; seq 30000 > d/new");
    assert!(used("d/new") < used("d/old"));
    sh("cd /mnt; grainfs policy set -R d compress=zstd placement=cold; grainfs policy set d/old protect=checksum");
    assert!(used("d/old") < 70_000);
    sh("cd /mnt; cp -a d copied; mkdir tar; tar --xattrs -c d | tar --xattrs -xC tar; rsync -aX d/ synced");
    for copy in ["d", "copied", "tar/d", "synced"] {
        let shown = sh(&format!(
            "cd /mnt/{copy}; seq 30000 | cmp - old; grainfs policy get old"
        ));
        assert_eq!(
            shown,
            "old: protect=checksum compress=zstd placement=cold\n"
        );
        assert!(used(&format!("{copy}/old")) < 70_000);
    }
    assert_eq!(
        json("grainfs policy get --json -R /mnt/d")["files"][1]["compress"],
        "zstd"
    );
    assert!(sh("filefrag -v /mnt/d/old").contains("encoded"));
}

#[test]
fn copying_from_another_filesystem_or_an_unprotected_file_keeps_the_protection() {
    let _mounted = Mounted::new(SMALL);
    sh(
        "mkdir /tmp/old; seq 5000 > /tmp/old/file; cd /mnt; mkdir safe packed lower
        grainfs policy set safe packed protect=parity; grainfs policy set packed lower Compress=LZ4
        seq 5000 > lower/copied; seq 5000 > lower/raised",
    );
    sh("cd /mnt; rsync -aHAX /tmp/old/ packed/; rsync -aHAX /tmp/old/ packed/; rm -r /tmp/old");
    sh(
        "cd /mnt; cp -a lower/copied safe; mkdir safe/upper safe/work merged
        mount -t overlay -o lowerdir=lower,upperdir=safe/upper,workdir=safe/work overlay merged
        echo more >> merged/raised; umount merged",
    );
    for path in ["packed", "packed/file", "safe/copied", "safe/upper/raised"] {
        let shown = sh(&format!("cd /mnt; grainfs policy get {path}"));
        assert_eq!(
            shown,
            format!("{path}: protect=parity compress=lz4 placement=auto\n")
        );
    }
    sh("setfattr -n user.grainfs.policy -v protect=none /mnt/packed/file");
    assert!(sh("grainfs policy get /mnt/packed/file").contains("protect=none compress=lz4"));
}

#[test]
fn a_mistyped_path_leaves_the_policies_of_the_others_alone() {
    let _mounted = Mounted::new(SMALL);
    assert!(failure("cd /mnt; touch a; grainfs policy set a b compress=lz4").contains("b: "));
    assert!(sh("grainfs policy get /mnt/a").contains("compress=none"));
}

#[test]
fn chattr_turns_compression_on_and_off() {
    let _mounted = Mounted::new(SMALL);
    let plain = (sh("seq 30000 > /mnt/file"), used("file")).1;
    assert!(
        sh("chattr +c /mnt/file; lsattr -l /mnt/file").contains("Compression")
            && used("file") < plain / 2
    );
    assert_eq!(
        sh("chattr -c /mnt/file; getfattr -d /mnt/file; seq 30000 | cmp - /mnt/file"),
        ""
    );
    assert_eq!(used("file"), plain);
}

#[test]
fn only_the_owner_sets_a_policy_and_a_wrong_one_is_refused() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; touch theirs own fixed; chmod 666 theirs; chown 1000 own; chmod 444 own; chattr +i fixed");
    assert!(failure(&format!(
        "{AS_USER} grainfs policy set /mnt/theirs compress=lz4"
    ))
    .contains("only its owner"));
    let impossible = [0xff_u8; 4];
    let refusal = python(&format!(
        "import fcntl\nf = os.open('theirs', os.O_RDONLY); os.setuid(1000)
try: fcntl.ioctl(f, {SET_POLICY}, bytes({impossible:?}))
except OSError as error: print(error.strerror)"
    ));
    assert_eq!(refusal, "Operation not permitted\n");
    let by_xattr = format!("{AS_USER} setfattr -n user.grainfs.policy -v compress=lz4 /mnt/theirs");
    assert!(failure(&by_xattr).contains("not permitted"));
    sh(&format!(
        "{AS_USER} grainfs policy set /mnt/own compress=lz4"
    ));
    assert!(failure("grainfs policy set /mnt/fixed compress=lz4").contains("immutable"));
    assert!(failure("grainfs policy set /mnt/own compress=gzip").contains("none, lz4 or zstd"));
    assert!(
        failure("setfattr -n user.grainfs.policy -v size=9 /mnt/own").contains("Invalid argument")
    );
    assert!(failure("grainfs policy get /tmp").contains("not on a grainfs"));
}

#[test]
fn the_kernel_and_the_tools_read_what_the_other_has_compressed_and_programs_run() {
    sh("mkdir /tmp/tree; cp /usr/bin/ls /tmp/tree");
    for policy in [
        "compress=lz4",
        "compress=zstd",
        "protect=checksum",
        "protect=parity",
    ] {
        sh(&format!(
            "mkfs.grainfs -qf --policy {policy} -d /tmp/tree {SMALL}"
        ));
        let mounted = Mounted::existing(SMALL);
        assert_eq!(
            sh("cd /mnt; cp ls copy; ./ls; ./copy"),
            "copy\nls\n".repeat(2)
        );
        drop(mounted);
        sh(&format!(
            "grainfs extract {SMALL} /tmp/out; cmp /tmp/out/copy /usr/bin/ls; rm -r /tmp/out"
        ));
    }
    sh("rm -r /tmp/tree");
}

#[test]
fn a_mapping_that_stores_is_coherent_and_its_lapse_is_shown_until_it_has_gone() {
    let (_mounted, mut bytes) = (Mounted::new(SMALL), pattern(TEXT, 200_000));
    sh("grainfs policy set /mnt compress=zstd");
    fs::write(at("file"), &bytes).unwrap();
    let file = File::options()
        .read(true)
        .write(true)
        .open(at("file"))
        .unwrap();
    let mapping = Mapping::shared(&file, bytes.len());
    mapping.store(70_000, b"mapped");
    assert!(sh("grainfs policy get /mnt/file").contains("not in force"));
    assert_eq!(
        json("grainfs scrub --json /mnt")["unchecked"][0]["bytes"],
        131_072
    );
    rustix::io::pwrite(&file, b"written", 70_006).unwrap();
    mapping.store(70_013, b"again");
    drop((mapping, file));
    bytes[70_000..70_018].copy_from_slice(b"mappedwrittenagain");
    assert!(fs::read(at("file")).unwrap() == bytes && used("file") < 40_000);
    assert_eq!(json("grainfs scrub --json /mnt")["sound_bytes"], 200_000);
    // The source of a write is the chunk that it goes to.
    let copy = "f = os.open('file', os.O_RDWR); m = mmap.mmap(f, 0); m[0:2] = b'ab'; print(os.pwrite(f, memoryview(m)[:9000], 9000), m[9000:9002])";
    assert_eq!(python(copy), "9000 b'ab'\n");
}

/// The address of the first byte of the file `name`.
fn first_contents(name: &str) -> u64 {
    let map = json(&format!("grainfs map --json /mnt/{name}"));
    let mut grains = map["grains"].as_array().unwrap().iter();
    let first = grains.find(|grain| grain["use"] == "data").unwrap();
    first["address"].as_u64().unwrap()
}

#[test]
fn damaged_contents_give_an_error_and_scrub_names_their_file() {
    let mounted = Mounted::new(SMALL);
    sh("cd /mnt; grainfs policy set . protect=checksum; seq 9999 > sound; seq 9999 > hit");
    let address = first_contents("hit");
    unmount();
    sh(&format!("printf x | dd of={SMALL} bs=1 seek={address} conv=fsync status=none; mount -t grainfs {SMALL} /mnt"));
    assert!(failure("cat /mnt/hit").contains("Input/output error"));
    assert_eq!(python("import signal, subprocess\nprint(subprocess.run(['python3', '-c', 'import mmap; mmap.mmap(0, 0, prot=1)[0]'], stdin=open('hit')).returncode == -signal.SIGBUS)"), "True\n");
    let report = sh("fails grainfs scrub /mnt");
    assert!(
        report.contains("/mnt/hit:") && !report.contains("/mnt/sound"),
        "{report}"
    );
    assert!(take_log()
        .concat()
        .contains("the contents at byte 0 of inode"));
    sh("seq 5 > /mnt/hit; grainfs scrub /mnt");
    drop(mounted);
}

#[test]
fn contents_of_a_lost_disk_give_an_error_until_they_are_overwritten() {
    let mounted = Mounted::pair("");
    sh("cd /mnt; for name in a b c; do seq 9999 > $name; done; grainfs move --out a b c; seq 9 > near");
    unmount();
    let said = sh(&format!(
        "dd if=/dev/zero of={DATA} bs=1M count=8 conv=fsync status=none
        fsck.grainfs -y --datadev {DATA} --adopt {SMALL} || [ $? = 1 ]
        mount -t grainfs -o datadev={DATA} {SMALL} /mnt"
    ));
    assert_eq!(said.matches("has lost data").count(), 3, "{said}");
    for reader in ["cat a", "cp --sparse=always a /tmp", "tar -Scf /tmp/a a"] {
        assert!(
            failure(&format!("cd /mnt; {reader}")).contains("Input/output error"),
            "{reader}"
        );
    }
    for access in ["m[0]", "m[0] = 1"] {
        let child = format!("['python3', '-c', 'import mmap; m = mmap.mmap(0, 0); {access}']");
        let run = format!(
            "import subprocess; print(subprocess.run({child}, stdin=open('a', 'r+')).returncode)"
        );
        assert_eq!(
            python(&run),
            format!("-{}\n", rustix::process::Signal::BUS.as_raw())
        );
    }
    assert!(failure("grainfs scrub /mnt").contains("damaged files: 3"));
    sh("cd /mnt; seq 9999 | dd of=a bs=1M iflag=fullblock conv=notrunc status=none; : > b; rm c /tmp/a");
    sh("seq 9999 | cmp - /mnt/a");
    assert_eq!(
        json("grainfs scrub --json /mnt")["files_without_checksum"],
        2
    );
    assert!(take_log().concat().contains("contents lost"));
    drop(mounted);
}

#[test]
fn scrub_fails_beside_a_dead_disk_whether_or_not_a_file_is_on_it() {
    let table = |target: &str| format!("--table '0 196608 {target}'");
    let switch = |target: &str| {
        sh(&format!(
            "dmsetup reload dying {}; dmsetup resume --nolockfs dying",
            table(target)
        ))
    };
    let sound = format!("linear {DATA} 0");
    sh(&format!(
        "modprobe dm_mod; dmsetup create dying {}; dmsetup mknodes",
        table(&sound)
    ));
    sh(&format!(
        "mkfs.grainfs -qf --datadev /dev/mapper/dying {SMALL}"
    ));
    let mounted = Mounted::with_options(SMALL, "datadev=/dev/mapper/dying".to_owned());
    switch("error");
    assert!(failure("grainfs scrub /mnt").contains("the data device does not answer"));
    switch(&sound);
    sh("cd /mnt; seq 9999 > file; grainfs move --out file; seq 9999 | cmp - file");
    assert!(sh("grainfs scrub /mnt").contains("1 files have no checksum"));
    switch("error");
    assert!(failure("grainfs scrub /mnt/file").contains("damaged files: 1"));
    switch(&sound);
    take_log();
    drop(mounted);
    sh("dmsetup remove dying");
}

/// The addresses of the inode blocks of `/mnt`.
fn inode_blocks() -> Vec<u64> {
    let mut blocks = Vec::new();
    let note = &mut |piece: Piece| {
        blocks.extend((piece.purpose() == Some(Purpose::Inodes)).then_some(piece.address));
    };
    Mount::open("/mnt".as_ref())
        .unwrap()
        .space_map(true, note)
        .unwrap();
    blocks
}

#[test]
fn damage_to_files_with_parity_is_healed_after_a_read_and_by_a_scrub() {
    let mounted = Mounted::new(SMALL);
    sh("cd /mnt; grainfs policy set . protect=parity; for name in read scrubbed sound; do seq 9999 > $name; done");
    let addresses = ["read", "scrubbed"].map(first_contents);
    let number = sh("stat -c %i /mnt/read");
    let inode_blocks = inode_blocks();
    unmount();
    // An inode holds its own number, just after its mode, state and flags. So do its replica and
    // old records.
    let slot = python(&format!(
        "device, start = open('{SMALL}', 'rb').read(), bytes([0xa4, 0x81, 0, 0]) + ({number}).to_bytes(5, 'little')
[slot] = (at for block in {inode_blocks:?} for at in range(block, block + 4096, 128) if device.startswith(start, at + 4))
print(slot)"
    ));
    for address in addresses.map(|it| it.to_string()).iter().chain([&slot]) {
        sh(&format!(
            "printf damage | dd of={SMALL} bs=1 seek={} conv=fsync status=none",
            address.trim()
        ));
    }
    sh(&format!(
        "mount -t grainfs -o ro {SMALL} /mnt; seq 9999 | cmp - /mnt/read"
    ));
    assert!(sh("fails grainfs scrub /mnt/scrubbed").contains("still readable"));
    sh("umount /mnt");
    // A new access time would overwrite the damaged inode, if it came before the healer.
    sh(&format!(
        "mount -t grainfs -o noatime {SMALL} /mnt; seq 9999 | cmp - /mnt/read"
    ));
    sh("timeout 60 sh -c 'until grep -qx 2 /sys/fs/grainfs/*/pieces_healed; do sleep 0.1; done'");
    assert_eq!(
        json("grainfs scrub --json /mnt")["healed"].to_string(),
        r#"["/mnt/read","/mnt/scrubbed"]"#
    );
    assert!(!sh("grainfs scrub /mnt").contains("healed"));
    assert!(take_log().concat().contains("has been healed"));
    drop(mounted);
}

#[test]
fn a_hint_of_a_short_life_keeps_a_file_in_the_persistent_memory() {
    let _mounted = Mounted::pair("");
    let hinted = File::create(at("hinted")).unwrap();
    grainfs::hint(&hinted, grainfs::Placement::Hot).unwrap();
    rustix::io::write(&hinted, &[1; 100_000]).unwrap();
    sh("cd /mnt; head -c 100000 /dev/urandom > usual; head -c 20M /dev/zero > pressure");
    let is_moved = |name| sh(&format!("grainfs map --json /mnt/{name}")).contains("moved");
    assert_eq!(["hinted", "usual"].map(is_moved), [false, true]);
}

#[test]
fn a_pinned_page_refuses_a_splice_into_its_own_chunk_and_a_write_that_may_not_wait() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; grainfs policy set . protect=checksum; seq 9999 > file");
    let output = python(
        "f = os.open('file', os.O_RDWR | os.O_DIRECT); m = mmap.mmap(f, 0); m[0] = 65; out, into = os.pipe()
page = (ctypes.c_size_t * 2)(ctypes.addressof(ctypes.c_char.from_buffer(m)), 4096)
print(ctypes.CDLL(None).vmsplice(into, page, 1, 0), fails(os.splice, out, f, 4096))
print(fails(os.pwritev, f, [b'B'], 0, os.RWF_NOWAIT), os.read(out, 4096)[:2])",
    );
    assert_eq!(output, "4096 EBUSY\nEAGAIN b'A\\n'\n");
}
