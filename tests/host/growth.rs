// SPDX-License-Identifier: GPL-2.0

//! A filesystem grows into a device that has been enlarged.

use fastrand::Rng;
use grainfs_engine::format::{Superblock, BLOCK};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::model::operation::{pattern, Subject};
use grainfs_tests::simulated::{Bytes, Effort, Simulated};
use grainfs_tests::vm::Bench;
use grainfs_tests::workloads::fill::{fill, fill_one, normal_sizes};
use grainfs_tools::host::crc32c;

#[test]
fn a_full_filesystem_keeps_its_files_and_can_use_all_that_it_gains() {
    let mut engine: Engine = Engine::format(Simulated::new(80 * MIB), 4 * MIB + 5 * BLOCK);
    fill(&mut engine, normal_sizes(3000));
    // Within its last group, into others, and to a second block of descriptors.
    for bytes in [4 * MIB + 100 * BLOCK, 7 * MIB, 80 * MIB] {
        let (before, free, old) = (
            engine.snapshot(),
            engine.free(),
            engine.fs.superblock().clone(),
        );
        Engine::grow(&engine.medium, bytes);
        engine = Engine::mount(engine.medium);
        engine.assert_clean();
        assert_eq!(engine.snapshot().difference(&before), None);
        let more_descriptors = engine.fs.superblock().descriptor_blocks() - old.descriptor_blocks();
        let gained = bytes - old.bytes() - u64::from(more_descriptors) * BLOCK;
        assert_eq!(engine.free() - free, gained);
        assert!(fill_one(&mut engine, &bytes.to_string()) as u64 >= gained / 100 * 95);
        engine.assert_clean();
    }
}

/// A filesystem of 4 MiB with a file, on a medium of 9.
pub fn with_file() -> Simulated {
    let engine: Engine = Engine::format(Simulated::new(9 * MIB), 4 * MIB);
    engine
        .write(
            engine.create("file", &REGULAR).unwrap(),
            0,
            &pattern(1, 9000),
        )
        .unwrap();
    engine.medium
}

/// Grows `medium` to `bytes`, and judges and returns what a power cut can leave.
pub fn cut_growth(medium: Simulated, bytes: u64) -> Vec<Bytes> {
    let before = Engine::read_only(&medium);
    let (old, snapshot) = (before.fs.superblock().bytes(), before.snapshot());
    medium.record();
    Engine::grow(&medium, bytes);
    let ((fences, end), mut rng, mut images) =
        (medium.take_moments(), Rng::with_seed(1), Vec::new());
    assert_eq!(
        Engine::peek(&Simulated::holding(end.durable().clone()))
            .superblock()
            .bytes(),
        bytes
    );
    // A pending superblock that stayed would hide damage.
    let mut damaged = end.durable().clone();
    damaged.write(Superblock::PRIMARY.address() + 40, b"damage");
    assert!(Superblock::load(&Simulated::holding(damaged), Superblock::PRIMARY, crc32c).is_err());
    for moment in fences {
        moment.for_each_image(Effort::Sampled(6), &mut rng, |image| {
            let after = Engine::read_only(&Simulated::holding(image.clone()));
            assert!([old, bytes].contains(&after.fs.superblock().bytes()));
            assert_eq!(after.snapshot().difference(&snapshot), None);
            after.assert_clean();
            Superblock::settle_spare(&after.medium, crc32c).unwrap();
            let spare = Superblock::load(&after.medium, Superblock::SPARE, crc32c).unwrap();
            assert_eq!(spare, *after.fs.superblock());
            images.push(image);
        });
    }
    images
}

#[test]
fn a_power_cut_in_a_growth_leaves_the_old_size_or_the_new_also_in_a_second_one() {
    for image in cut_growth(with_file(), 6 * MIB) {
        cut_growth(Simulated::holding(image), 9 * MIB);
    }
}

#[test]
fn a_damaged_filesystem_grows_only_after_a_repair() {
    let said = Bench::default().host(&format!(
        "mkfs.grainfs -q image 4M; echo damage | dd of=image bs=1 seek={} conv=notrunc status=none
        fails grainfs grow image 8M 2>&1; stat -c %s image; fails fsck.grainfs -y image >&2; grainfs grow image 8M",
        Superblock::SPARE.address()
    ));
    let expected = "grainfs: image: it is damaged; run fsck.grainfs -y\n4194304\nimage: grown from 4 MiB to 8 MiB\n";
    assert_eq!(said, expected);
}

#[test]
fn the_command_grows_both_devices_and_refuses_what_it_cannot_do() {
    let said = Bench::default().host(include_str!("scripts/grow.sh"));
    let expected = "image: grown from 4 MiB to 20 MiB
disk: grown from 8 MiB to 1 GiB
image: it already has 20 MiB
Data device:    1023 MiB
grainfs: image: it has 20 MiB, and a filesystem cannot shrink to 8 MiB; give a larger size, or +SIZE to add to it
grainfs: image: a filesystem has from 2 MiB to just under 16 TiB
grainfs: large: 4 KiB more is too little for the new block bitmap; enlarge the device further
grainfs: tree: nothing is mounted there; name a mount point
";
    assert_eq!(said, expected);
}
