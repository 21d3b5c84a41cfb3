// SPDX-License-Identifier: GPL-2.0

//! Trees into and out of a filesystem, and images that try to write outside the target.

use grainfs_engine::{InodeNo, NewContent, NewFile};
use grainfs_tests::engine::{name, Engine, DIRECTORY, MIB, NOW, REGULAR};
use grainfs_tests::images::checksums::Checksums;
use grainfs_tests::images::damage::VICTIMS;
use grainfs_tests::simulated::platform::Steered;
use grainfs_tests::simulated::Simulated;
use grainfs_tests::vm::{Bench, DESCRIBE, MAKE_TREE};
use grainfs_tools::extract::extract;
use grainfs_tools::populate::{populate, Clock};
use std::os::unix::ffi::OsStrExt;

#[test]
fn a_tree_comes_out_as_it_went_in() {
    let (bench, engine) = (Bench::default(), Engine::new(16 * MIB));
    let source = bench.host(&format!(
        "{DESCRIBE} mkdir tree; (cd tree; {MAKE_TREE}); describe tree"
    ));
    populate(&engine.fs, &bench.path("tree"), &[], Clock::Real).unwrap();
    engine.assert_clean();
    assert!(
        engine.attributes("sparse").allocated <= 4096 && engine.attributes("hole").allocated == 0
    );
    assert_eq!(extract(&engine.fs, &bench.path("out")).unwrap(), [""; 0]);
    assert_eq!(
        bench.host(&format!("{DESCRIBE} describe out; chmod -R u+w .")),
        source
    );
}

#[test]
fn a_tree_deeper_than_any_path_goes_out_and_in_again() {
    let (bench, engine) = (Bench::default(), Engine::new(4 * MIB));
    (0..3000).fold(InodeNo::ROOT, |parent, _| {
        engine
            .fs
            .create(parent, name("down"), &DIRECTORY, NOW)
            .unwrap()
            .file
            .number
    });
    assert_eq!(extract(&engine.fs, &bench.path("out")).unwrap(), [""; 0]);
    let copy = Engine::new(4 * MIB);
    populate(&copy.fs, &bench.path("out"), &[], Clock::Real).unwrap();
    assert_eq!(copy.fs.space().unwrap().inodes, 3001);
    bench.host("rm -r out");
}

#[test]
fn an_image_that_expands_a_thousandfold_comes_out_whole_and_sparse() {
    let said = Bench::default().host(
        "mkdir tree; head -c 200M < <(yes) > tree/log; ln tree/log tree/link
        for n in 1 5 900; do echo $n | dd of=tree/sparse bs=1M seek=$n status=none; done
        mkfs.grainfs -qd tree --policy compress=zstd image 4M; grainfs extract image out
        cmp {tree,out}/log; cmp {tree,out}/sparse; stat -c %h out/link; du -k out/sparse | cut -f1",
    );
    let numbers: Vec<u32> = said.lines().map(|line| line.parse().unwrap()).collect();
    assert!(numbers[0] == 2 && numbers[1] < 128, "{said}");
}

#[test]
fn a_file_that_passes_the_limit_is_named_with_the_way_to_raise_it() {
    let said = Bench::default().host(
        "mkdir tree; seq 100000 > tree/file; mkfs.grainfs -qd tree image 4M
        grainfs extract --limit 100K image short 2>&1 || echo failed
        grainfs extract --limit 1M image out; cmp {tree,out}/file",
    );
    let expected = [
        "short/file: it is cut short at byte",
        "limit of 100 KiB; --limit",
        "failed",
    ];
    assert!(expected.iter().all(|words| said.contains(words)), "{said}");
}

#[test]
fn what_follows_a_lost_range_is_extracted_and_the_file_is_named() {
    let engine = Engine::mount(Simulated::holding(grainfs_tests::images::specimen::lost()));
    let bench = Bench::default();
    let problems = extract(&engine.fs, &bench.path("out")).unwrap();
    assert!(
        problems.len() == 1 && problems[0].contains("sparse: "),
        "{problems:?}"
    );
    let (copy, file) = (
        std::fs::read(bench.path("out/sparse")).unwrap(),
        engine.attributes("sparse"),
    );
    assert!(copy.ends_with(&engine.read(file.number, file.size - 4096, 4096).unwrap()));
}

/// A bench with `outside/victim`, and a check that all but `out` is still as it was.
fn guarded() -> (Bench, impl Fn(&Bench)) {
    let bench = Bench::default();
    let describe = |bench: &Bench| {
        bench.host(&format!(
            "{DESCRIBE} chmod -R u+rwx out; rm -r out; describe outside; ls -A"
        ))
    };
    bench.host("mkdir out outside; echo untouched > outside/victim");
    let before = describe(&bench);
    (bench, move |bench: &Bench| {
        assert_eq!(describe(bench), before)
    })
}

/// A copy of `engine` with `to` wherever `from` stands on the medium.
fn rewritten(engine: &Engine, from: &[u8], to: &[u8]) -> Engine {
    let mut image = engine.image();
    let (checksums, bytes) = (Checksums::find(&image), image.to_vec());
    for (at, _) in bytes
        .windows(from.len())
        .enumerate()
        .filter(|(_, window)| *window == from)
    {
        image.write(at as u64, to);
    }
    checksums.restore(&mut image);
    Engine::mount(Simulated::holding(image))
}

#[test]
fn names_and_symlinks_of_a_crafted_image_stay_inside_the_target() {
    let (bench, assert_untouched) = guarded();
    let (outside, victim) = (bench.path("outside"), bench.path("outside/victim"));
    // Entries are in the order of their hashes, so each trick is tried under several names.
    for round in 0..8 {
        let [link, other, long] = [
            format!("link-{round}"),
            format!("twin-{round}"),
            format!("placeholder-{round:05}"),
        ];
        for (target, replica, from, to) in [
            (&outside, DIRECTORY, &other, link.as_bytes()),
            (&victim, REGULAR, &other, link.as_bytes()),
            (&victim, REGULAR, &long, b"../outside/victim"),
            (&victim, REGULAR, &long, b"../outside/newone"),
        ] {
            let engine = Engine::new(4 * MIB);
            engine
                .create(
                    &link,
                    &NewFile {
                        content: NewContent::Symlink(target.as_os_str().as_bytes()),
                        ..REGULAR
                    },
                )
                .unwrap();
            let replica = engine.create(&other, &replica).unwrap();
            let inner = engine
                .create(&format!("{other}/victim"), &REGULAR)
                .unwrap_or(replica);
            for file in [inner, engine.create(&long, &REGULAR).unwrap()] {
                engine.write(file, 0, b"overwritten").unwrap();
            }
            let engine = rewritten(&engine, from.as_bytes(), to);
            assert_ne!(extract(&engine.fs, &bench.path("out")).unwrap(), [""; 0]);
            assert_untouched(&bench);
        }
    }
}

#[test]
fn extracting_a_randomly_damaged_image_ends_and_stays_inside_the_target() {
    let (bench, assert_untouched) = guarded();
    let mut noticed = 0;
    for seed in 0..150 {
        let medium = Simulated::holding(VICTIMS[0].crafted(&mut fastrand::Rng::with_seed(seed)));
        let Ok(damaged) = Engine::<Steered>::try_mount(medium) else {
            continue;
        };
        noticed += usize::from(!extract(&damaged.fs, &bench.path("out")).unwrap().is_empty());
        assert_untouched(&bench);
    }
    assert!(noticed > 10);
}
