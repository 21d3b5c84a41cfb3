// SPDX-License-Identifier: GPL-2.0

//! Names and listings.

use crate::machine::{at, errno, sh, Mounted, LARGE};
use rustix::fs::{RawDir, SeekFrom};
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::unix::fs::{DirEntryExt, MetadataExt};

/// The entries that one small `getdents` gives from `position`, each with the position after it.
fn batch(position: u64) -> Vec<(String, u64)> {
    let directory = File::open("/mnt").unwrap();
    rustix::fs::seek(&directory, SeekFrom::Start(position)).unwrap();
    let mut buffer = [MaybeUninit::uninit(); 600];
    let (mut listing, mut entries) = (RawDir::new(&directory, &mut buffer), Vec::new());
    while let Some(entry) = listing.next() {
        let entry = entry.unwrap();
        entries.push((
            entry.file_name().to_string_lossy().into_owned(),
            entry.next_entry_cookie(),
        ));
        if listing.is_buffer_empty() {
            break;
        }
    }
    entries
}

#[test]
fn a_position_stays_valid_while_entries_come_and_go_and_across_a_remount() {
    let mounted = Mounted::new(LARGE);
    (0..150).for_each(|index| fs::write(at(&format!("lasting{index}")), "").unwrap());
    let (mut position, mut seen) = (0, Vec::new());
    for round in 0.. {
        let entries = batch(position);
        let Some((_, next)) = entries.last() else {
            break;
        };
        position = *next;
        seen.extend(
            entries
                .into_iter()
                .map(|(name, _)| name)
                .filter(|name| !name.starts_with("passing")),
        );
        for path in (0..300).map(|index| at(&format!("passing{index}"))) {
            if round % 2 == 0 {
                fs::write(path, "")
            } else {
                fs::remove_file(path)
            }
            .unwrap();
        }
        if round == 3 {
            mounted.cycle();
        }
    }
    assert_eq!(
        (seen.len(), seen.iter().collect::<BTreeSet<_>>().len()),
        (152, 152)
    );
}

#[test]
fn a_listing_gives_each_type_and_number() {
    let mounted = Mounted::new(LARGE);
    sh("cd /mnt; touch f; mkdir d; ln -s f l; mkfifo p; mknod c c 1 3; mknod b b 259 70000");
    std::os::unix::net::UnixListener::bind(at("s")).unwrap();
    mounted.cycle();
    for entry in fs::read_dir("/mnt").unwrap().map(Result::unwrap) {
        let metadata = entry.path().symlink_metadata().unwrap();
        assert_eq!(
            (entry.file_type().unwrap(), entry.ino()),
            (metadata.file_type(), metadata.ino())
        );
    }
    assert_eq!(sh("cd /mnt; stat -c %Hr:%Lr b c; echo gone > c; find . -mindepth 1 -printf '%f%y\n' | sort | xargs"), "259:70000\n1:3\nbb cc dd ff ll pp ss\n");
}

#[test]
fn a_name_has_up_to_255_bytes() {
    let _mounted = Mounted::new(LARGE);
    fs::write(at(&"n".repeat(255)), "").unwrap();
    assert_eq!(
        errno(fs::write(at(&"n".repeat(256)), "")),
        Some(Errno::NAMETOOLONG)
    );
    assert_eq!(
        errno(fs::metadata(at(&"n".repeat(256)))),
        Some(Errno::NAMETOOLONG)
    );
}

#[test]
fn a_directory_that_is_removed_while_open_is_empty_and_takes_nothing() {
    let _mounted = Mounted::new(LARGE);
    assert_eq!(
        sh("mkdir /mnt/d; cd /mnt/d; rmdir /mnt/d; ls -A; touch x 2>/dev/null || stat -c %h ."),
        "0\n"
    );
}

#[test]
fn a_moved_directory_has_its_new_parent_after_a_remount() {
    let mounted = Mounted::new(LARGE);
    sh("cd /mnt; mkdir -p a/moved b; mv a/moved b/");
    mounted.cycle();
    assert_eq!(
        sh("cd /mnt; stat -c %h . a b; cd -P b/moved/..; pwd"),
        "4\n2\n3\n/mnt/b\n"
    );
}
