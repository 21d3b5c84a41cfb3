// SPDX-License-Identifier: GPL-2.0

//! What calls and stores do on a device that has no sub-block left.

use crate::machine::{at, errno, failure, python, sh, Mounted, SMALL};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::vm::mapping::Mapping;
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::Write;

/// Takes all the space that files of any size can get. Their names start with `prefix`.
fn fill(prefix: &str) {
    for size in [1 << 20, 3000, 100] {
        let bytes = pattern(size as u64, size);
        let write = |index: u32| errno(fs::write(at(&format!("{prefix}{size}.{index}")), &bytes));
        assert_eq!((0..).find_map(write), Some(Errno::NOSPC));
    }
}

fn mapped(name: &str, len: usize) -> Mapping {
    Mapping::shared(
        File::options()
            .read(true)
            .write(true)
            .open(at(name))
            .unwrap(),
        len,
    )
}

#[test]
fn a_call_that_finds_no_space_changes_nothing() {
    let mounted = Mounted::new(SMALL);
    sh("cd /mnt; mkdir d; seq 50000 | tee d/plain d/acl > d/chunks; grainfs policy set d/chunks protect=checksum
        setfacl -m u:1000:rw$(printf ,u:%s:r $(seq 2000 2060)) d/acl; chmod 4660 d/acl");
    fill("");
    let state =
        "cd /mnt/d; stat -c '%n %a %u %s %y %z' . *; getfacl -n *; getfattr -d *; lsattr; cksum *";
    let before = sh(state);
    for call in [
        "chmod 640 acl",
        "setfacl -m u:3000:r,m::r acl",
        "setfattr -n user.large -v $(printf %5000s | tr ' ' x) plain",
        "fallocate --punch-hole -o 1000 -l 10 chunks",
        "fallocate --zero-range -o 1000 -l 1M chunks",
        "truncate -s +10 chunks",
    ] {
        let refusal = failure(&format!("cd /mnt/d; {call}"));
        assert!(refusal.contains("No space left"), "{call}: {refusal}");
        assert_eq!(sh(state), before, "{call}");
    }
    mounted.cycle();
    assert_eq!(sh(state), before);
}

#[test]
fn changes_of_the_mode_that_leave_the_acl_as_it_is_need_no_space() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; echo x > acl; setfacl -m u:1000:rw$(printf ,u:%s:r $(seq 2000 2060)) acl; chmod 4660 acl");
    fill("");
    assert_eq!(
        sh("cd /mnt; chown 7 acl; chmod +t acl; stat -c '%u %a' acl"),
        "7 1660\n"
    );
}

#[test]
fn chattr_sets_all_its_flags_even_if_the_contents_must_wait() {
    let mounted = Mounted::new(SMALL);
    sh("seq 50000 > /mnt/file");
    fill("fill");
    assert_eq!(
        sh("cd /mnt; chattr +cA file; lsattr -l file | tr -s ' '"),
        "file No_Atime, Compression_Requested\n"
    );
    assert!(sh("grainfs policy get /mnt/file").contains("not in force"));
    assert!(sh("grainfs scrub /mnt/file").contains("its policy is pending"));
    mounted.cycle();
    sh("cd /mnt; rm fill*; : >> file; seq 50000 | cmp - file");
    assert!(!sh("grainfs policy get /mnt/file").contains("not in force"));
}

#[test]
fn stores_to_any_number_of_tails_work_beside_a_writer_that_wants_their_space() {
    let mounted = Mounted::new(SMALL);
    let len = |index: usize| 100 + index * 331;
    (0..40).for_each(|index| fs::write(at(&index.to_string()), vec![0; len(index)]).unwrap());
    let mut log = File::create(at("log")).unwrap();
    fill("");
    let mappings: Vec<_> = (0..40)
        .map(|index| mapped(&index.to_string(), len(index)))
        .collect();
    for round in 1..=3 {
        for (index, mapping) in mappings.iter().enumerate() {
            let last = len(index) - 1;
            assert_eq!(
                mapping.populate(last..last + 1, true),
                Ok(()),
                "round {round}, file {index}"
            );
            mapping.store(last - usize::from(round), &[round]);
            if index % 8 == 0 {
                while log.write(&[0; 128]).is_ok() {}
            }
        }
    }
    drop((mappings, log));
    mounted.cycle();
    for index in 0..40 {
        assert!(
            fs::read(at(&index.to_string()))
                .unwrap()
                .ends_with(&[3, 2, 1, 0]),
            "file {index}"
        );
    }
}

#[test]
fn space_that_is_freed_while_a_tail_has_borrowed_can_be_used() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; printf old > mapped; head -c 1000 /dev/zero > small; touch new");
    fill("");
    let mapping = mapped("mapped", 3);
    mapping.store(0, b"n");
    sh("cd /mnt; : > small; head -c 1000 /dev/zero > new");
    mapping.store(1, b"ew");
    assert_eq!(fs::read(at("mapped")).unwrap(), b"new");
}

#[test]
fn a_store_to_a_hole_gets_sigbus() {
    let _mounted = Mounted::new(SMALL);
    sh("truncate -s 8192 /mnt/sparse");
    fill("");
    let signal = python(
        "area = mmap.mmap(os.open('sparse', os.O_RDWR), 0)
if os.fork() == 0: area[0] = 1; os._exit(0)
print(os.WTERMSIG(os.wait()[1]))",
    );
    assert_eq!(signal, "7\n");
}
