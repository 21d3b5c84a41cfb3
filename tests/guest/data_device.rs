// SPDX-License-Identifier: GPL-2.0

//! A disk behind the persistent memory.

use crate::machine::{
    at, failure, json, mount, python, sh, take_log, Mounted, AS_USER, DATA, DISK, LARGE, SMALL,
};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::mapping::Mapping;
use rustix::io::Errno;
use rustix::mount::MountFlags;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

const MIB: usize = 1 << 20;

fn counter(name: &str) -> u64 {
    sh(&format!("cat /sys/fs/grainfs/pmem1/{name}"))
        .trim()
        .parse()
        .unwrap()
}

/// The uses of the grains of `name` that hold its contents, each once.
fn uses(name: &str) -> Vec<String> {
    let map = json(&format!("grainfs map --json /mnt/{name}"));
    let grains = map["grains"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| !it["offset"].is_null());
    let mut uses: Vec<_> = grains
        .map(|it| it["use"].as_str().unwrap().to_owned())
        .collect();
    uses.dedup();
    uses
}

fn open(name: &str) -> File {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(at(name))
        .unwrap()
}

#[test]
fn a_file_far_larger_than_the_persistent_memory_is_written_and_read_in_large_requests() {
    let (mounted, bytes) = (Mounted::pair(""), pattern(1, 64 * MIB));
    assert_eq!(sh("df -m --output=size /mnt | tail -1").trim(), "103");
    sh("fallocate -l $(df -B1 --output=avail /mnt | tail -1) /mnt/all; rm /mnt/all");
    fs::write(at("large"), &bytes).unwrap();
    assert!(counter("data_bytes_written") / counter("data_writes") > 400_000);
    mounted.cycle();
    let label = counter("data_reads");
    sh("ls -lR /mnt; mv /mnt/large /mnt/renamed");
    assert_eq!(counter("data_reads"), label);
    assert!(fs::read(at("renamed")).unwrap() == bytes);
    assert!(counter("data_reads") < 100);
}

#[test]
fn the_mover_runs_by_itself_when_space_is_short_or_it_is_eager() {
    let _mounted = Mounted::pair("");
    let wait = |name: &str| {
        sh(&format!(
            "until grainfs map /mnt/{name} | grep moved; do sleep 0.1; done"
        ))
    };
    sh("head -c 20000 /dev/urandom > /mnt/first; seq 30 > /mnt/tiny; head -c 6500K /dev/urandom > /mnt/second");
    wait("second");
    assert_eq!(uses("tiny"), ["data"]);
    sh("mount -o remount,mover=eager /mnt; grep -q mover=eager /proc/mounts; echo more >> /mnt/tiny");
    wait("tiny");
}

#[test]
fn a_file_is_moved_on_request_by_its_owner_even_while_it_is_mapped() {
    let (_mounted, mut bytes) = (Mounted::pair(""), pattern(2, 50_000));
    fs::write(at("file"), &bytes).unwrap();
    assert!(failure(&format!("{AS_USER} grainfs move --out /mnt/file")).contains("only its owner"));
    assert!(failure("grainfs move --out /mnt").contains("it is a directory"));
    let mapping = Mapping::shared(open("file"), bytes.len());
    for (round, direction) in ["out", "in", "out"].into_iter().enumerate() {
        bytes[round * 9000..][..5].copy_from_slice(b"store");
        mapping.store(round * 9000, b"store");
        sh(&format!("grainfs move --{direction} /mnt/file"));
        assert_eq!(
            uses("file"),
            [if direction == "out" { "moved" } else { "data" }]
        );
        assert!(mapping.load(0..bytes.len()) == bytes && fs::read(at("file")).unwrap() == bytes);
        // The page that this goes to is mapped as a copy.
        bytes[40_000 + round] = 0;
        open("file")
            .write_all_at(&[0], 40_000 + round as u64)
            .unwrap();
        assert!(mapping.load(0..bytes.len()) == bytes);
    }
}

#[test]
fn a_tree_is_moved_with_r_and_a_file_that_fails_keeps_no_other() {
    let _mounted = Mounted::pair("");
    sh("cd /mnt; mkdir -p tree/inner; seq 3000 | tee outside tree/first tree/inner/last > tree/inner/foreign
        ln -s ../outside tree/link; mkfifo tree/pipe; ln -s tree alias; grainfs move --out -R alias");
    let all = || {
        [
            "outside",
            "tree/first",
            "tree/inner/foreign",
            "tree/inner/last",
        ]
        .map(uses)
    };
    assert_eq!(all(), [["data"], ["moved"], ["moved"], ["moved"]]);
    sh(&format!(
        "chown $({AS_USER} id -u) /mnt/tree/{{first,inner/last}}"
    ));
    let said = failure(&format!("{AS_USER} grainfs move --in -R /mnt/tree"));
    assert!(
        said.contains("/mnt/tree/inner/foreign: only its owner"),
        "{said}"
    );
    assert_eq!(all(), [["data"], ["data"], ["moved"], ["data"]]);
    assert!(failure("grainfs move --all -R /mnt").contains("cannot be used with"));
}

#[test]
fn what_is_read_twice_comes_back_but_not_for_a_backup_or_during_a_freeze() {
    let (_mounted, bytes) = (Mounted::pair(""), pattern(5, MIB));
    fs::write(at("file"), &bytes).unwrap();
    sh("grainfs move --out /mnt/file; for _ in 1 2 3; do dd if=/mnt/file of=/dev/null bs=1M iflag=noatime status=none; done");
    // The first reading leaves copies of the pages, which must go on showing the file.
    let mapping = Mapping::shared(open("file"), bytes.len());
    assert!(mapping.load(0..bytes.len()) == bytes);
    sh("fsfreeze -f /mnt; cat /mnt/file > /dev/null; sleep 1");
    let while_frozen = counter("bytes_recalled");
    sh("fsfreeze -u /mnt; while grainfs map /mnt/file | grep moved; do sleep 0.1; done");
    assert_eq!((while_frozen, counter("bytes_recalled")), (0, MIB as u64));
    assert!(mapping.load(0..bytes.len()) == bytes);
    mapping.store(5000, b"store");
    assert_eq!(fs::read(at("file")).unwrap()[5000..5005], *b"store");
}

#[test]
fn reads_through_an_overlay_bring_a_file_back() {
    let _mounted = Mounted::pair("");
    sh(
        "cd /mnt; mkdir lower empty merged; seq 9000 > lower/file; grainfs move --out lower/file
        modprobe overlay; mount -t overlay -o lowerdir=lower:empty overlay merged
        md5sum merged/file merged/file; umount merged
        timeout 60 sh -c 'while grainfs map lower/file | grep moved; do sleep 0.1; done'",
    );
    assert_eq!(uses("lower/file"), ["data"]);
}

#[test]
fn a_program_runs_from_the_data_device_on_a_read_only_mount() {
    let _mounted = Mounted::pair("");
    sh("cp /usr/bin/bash /mnt; grainfs move --all /mnt; mount -o remount,ro /mnt");
    assert_eq!(
        (sh("/mnt/bash -c 'echo runs'"), uses("bash")),
        ("runs\n".to_owned(), vec!["moved".to_owned()])
    );
    assert!(failure("grainfs move --in /mnt/bash").contains("read-only"));
}

#[test]
fn a_preallocated_mapping_larger_than_the_persistent_memory_can_be_filled() {
    let (mounted, bytes) = (Mounted::pair(""), pattern(3, 24 * MIB));
    sh("fallocate -l 24M /mnt/file");
    assert_eq!(
        (uses("file"), sh("du -m /mnt/file")),
        (vec!["promised".to_owned()], "24\t/mnt/file\n".to_owned())
    );
    let mapping = Mapping::shared(open("file"), bytes.len());
    mapping.store(0, &bytes);
    // Others get room too, though all that is in the way is mapped.
    fs::write(at("other"), &bytes).unwrap();
    assert!(mapping.load(0..bytes.len()) == bytes);
    drop(mapping);
    mounted.cycle();
    assert!(fs::read(at("file")).unwrap() == bytes);
}

#[test]
fn two_tasks_store_to_preallocated_mappings_while_both_devices_are_full() {
    let _mounted = Mounted::pair("");
    sh("fallocate -l 2M /mnt/a; fallocate -l 2M /mnt/b; fails fallocate -l 96M /mnt/rest; fails cat /dev/zero > /mnt/filler");
    std::thread::scope(|scope| {
        for (seed, name) in [(1, "a"), (2, "b")] {
            scope.spawn(move || {
                let bytes = pattern(seed, 2 * MIB);
                Mapping::shared(open(name), bytes.len()).store(0, &bytes);
                assert!(fs::read(at(name)).unwrap() == bytes);
            });
        }
    });
}

#[test]
fn the_mover_does_not_wait_for_a_deleted_file_whose_page_is_pinned() {
    let _mounted = Mounted::pair("");
    python(
        "import threading, time
open('pinned', 'wb').write(bytes(4096))
with open('pinned', 'r+b') as file: page = mmap.mmap(file.fileno(), 4096)
out, into = os.pipe()
address = ctypes.addressof(ctypes.c_char.from_buffer(page))
assert ctypes.CDLL(None).vmsplice(into, struct.pack('PN', address, 4096), 1, 0) == 4096
page.close()
deleting = threading.Thread(target=os.unlink, args=['pinned'])
deleting.start()
while 'pinned' in os.listdir(): time.sleep(0.1)
open('other', 'wb').write(bytes(20 << 20))
assert os.system('grainfs move --all /mnt') == 0 and deleting.is_alive()
os.read(out, 4096)
deleting.join()",
    );
}

#[test]
fn writers_on_two_cpus_get_enospc_from_a_full_pair_and_deleting_works() {
    let _mounted = Mounted::pair("");
    let said = sh("for name in a b c; do cat /dev/zero > /mnt/$name & done 2>&1; wait");
    assert_eq!(said.matches("No space left").count(), 3);
    assert!(sh("cat /mnt/* | wc -c").trim().parse::<usize>().unwrap() > 101 * MIB);
    sh("rm /mnt/*; head -c 50M /dev/zero > /mnt/again");
}

#[test]
fn fstrim_discards_the_freed_extents() {
    let _mounted = Mounted::pair("");
    sh("tr '\\0' k < <(head -c 5M /dev/zero) > /mnt/kept; tr '\\0' '~' < <(head -c 9M /dev/zero) > /mnt/gone");
    sh("grainfs move --all /mnt; rm /mnt/gone");
    let on_disk = || {
        sh(&format!(
            "dd if={DATA} bs=1M skip=1 count=20 iflag=direct status=none | tr -cd '~' | wc -c"
        ))
    };
    assert!(on_disk().trim().parse::<usize>().unwrap() >= 9 * MIB);
    assert!(sh("fstrim -v /mnt").contains("90 MiB"));
    assert_eq!(
        (on_disk(), sh("tr -cd k < /mnt/kept | wc -c")),
        ("0\n".to_owned(), format!("{}\n", 5 * MIB))
    );
    assert!(failure(&format!("{AS_USER} fstrim /mnt")).contains("not permitted"));
}

#[test]
fn the_wrong_data_device_is_refused_by_name_and_nothing_is_written() {
    let mounted = Mounted::pair("");
    assert!(failure(&format!("mkfs.grainfs -f --datadev {DATA} {LARGE}")).contains("in use"));
    assert!(failure(&format!(
        "mount -o remount,datadev={DISK} --options-mode ignore /mnt"
    ))
    .contains("does not lead to its data device"));
    sh(&format!(
        "dd if={DATA} of=/tmp/old bs=1M count=1 iflag=direct status=none; truncate -s 96M /tmp/old"
    ));
    sh("seq 30 > /mnt/file; grainfs move --out /mnt/file");
    take_log();
    drop(mounted);
    sh(&format!("mkfs.grainfs -qf --datadev {DISK} {LARGE}; head -c 5M {DATA} > /tmp/short; truncate -s 96M /tmp/blank"));
    let [old, short, blank] = ["old", "short", "blank"].map(|name| {
        sh(&format!("modprobe loop; losetup -f --show /tmp/{name}"))
            .trim()
            .to_owned()
    });
    let sum = || sh(&format!("cat {SMALL} {DISK} /tmp/short | md5sum"));
    let before = sum();
    for (device, errno, cause) in [
        ("/dev/absent", Errno::NOENT, "cannot open the data device"),
        ("/tmp/old", Errno::NOTBLK, "cannot open the data device"),
        (DISK, Errno::INVAL, "another filesystem"),
        (&old, Errno::INVAL, "stale"),
        (&short, Errno::INVAL, "must have 100663296"),
        (&blank, Errno::INVAL, "not a grainfs data device"),
    ] {
        assert_eq!(
            mount(SMALL, MountFlags::empty(), &format!("datadev={device}")),
            Err(errno)
        );
        let log = take_log();
        assert!(
            log.len() == 1 && log[0].contains(device) && log[0].contains(cause),
            "{log:?}"
        );
    }
    assert_eq!(mount(SMALL, MountFlags::RDONLY, ""), Err(Errno::INVAL));
    assert!(take_log()[0].contains("-o datadev=DEV") && sum() == before);
    sh(&format!(
        "losetup -d {old} {short} {blank}; rm /tmp/{{old,short,blank}}"
    ));
}

#[test]
fn a_data_device_that_fails_loses_nothing_and_fails_only_what_needs_it() {
    let table = |target: &str| {
        sh(&format!(
            "dmsetup reload data --table '0 196608 {target}'; dmsetup resume --nolockfs data"
        ))
    };
    let (sound, device) = (format!("linear {DATA} 0"), "/dev/mapper/data");
    sh(&format!(
        "modprobe dm_mod; dmsetup create data --table '0 196608 {sound}'; dmsetup mknodes"
    ));
    sh(&format!("mkfs.grainfs -qf --datadev {device} {SMALL}"));
    let mounted = Mounted::with_options(SMALL, format!("datadev={device}"));
    let bytes = pattern(4, 100_000);
    ["moved", "near"]
        .into_iter()
        .for_each(|name| fs::write(at(name), &bytes).unwrap());
    sh("grainfs move --out /mnt/moved");
    mounted.cycle();
    table("error");
    assert!(failure("cat /mnt/moved").contains("Input/output error"));
    assert!(failure("grainfs move --out /mnt/near").contains("Input/output error"));
    assert!(failure("cat /dev/zero > /mnt/filler").contains("No space left"));
    assert!(fs::read(at("near")).unwrap() == bytes);
    table(&sound);
    sh("head -c 20M /dev/zero >> /mnt/filler");
    assert!(["moved", "near"]
        .into_iter()
        .all(|name| fs::read(at(name)).unwrap() == bytes));
    assert!(take_log()
        .iter()
        .any(|line| line.contains("error on the data device")));
    drop(mounted);
    sh("dmsetup remove data");
}
