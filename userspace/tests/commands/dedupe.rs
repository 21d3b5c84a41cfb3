// SPDX-License-Identifier: GPL-2.0

//! The option `--dedupe` of mkfs and of `grainfs estimate`.

use crate::Folder;

const MKFS: &str = "SOURCE_DATE_EPOCH=1000 grainfs mkfs -qf -U clear";

/// A folder with a `tree` that has 6 MB of random bytes three times, once with a change.
fn with_copies() -> Folder {
    let folder = Folder::new();
    folder.shell(
        "mkdir -p tree/a; head -c 5000000 /dev/urandom > tree/a/large
         for index in $(seq 100); do head -c $((index * 200)) /dev/urandom > tree/a/$index; done
         cp -r tree/a tree/b; cp -r tree/a tree/c
         printf changed | dd of=tree/c/large bs=1 seek=3000000 conv=notrunc status=none",
    );
    folder
}

#[test]
fn an_image_has_equal_contents_once_and_never_needs_room_for_more() {
    let folder = with_copies();
    for options in ["", "--policy protect=checksum", "--train"] {
        folder.shell(&format!(
            "{MKFS} --dedupe {options} -d tree image auto; test $(stat -c %s image) -lt 7000000
             {MKFS} --dedupe {options} -d tree again auto; cmp image again
             tar -c --sort=name -C tree . | {MKFS} --dedupe {options} -d - piped 7M
             for image in image piped; do
                 grainfs fsck -nf $image; rm -rf out; grainfs extract $image out; diff -r tree out
             done"
        ));
        let saved = &folder.json(&["usage", "image"])["sharing"]["saved_bytes"];
        assert!(saved.as_u64() > Some(11_700_000), "{options}: {saved}");
    }
    let estimate = folder.json(&["estimate", "--dedupe", "tree"]);
    assert!(estimate["device_bytes"].as_u64() < Some(7_000_000));
}

#[test]
fn a_file_of_an_archive_shares_nothing_with_one_that_has_been_replaced() {
    let folder = Folder::new();
    folder.shell(&format!(
        "mkdir tree; head -c 9000 /dev/urandom | tee tree/a > tree/b; tar -cf all.tar -C tree a
         head -c 9000 /dev/urandom > tree/a; tar -rf all.tar -C tree a b
         {MKFS} --dedupe -d all.tar image 4M; grainfs fsck -nf image; grainfs extract image out
         diff -r tree out"
    ));
    assert_eq!(folder.json(&["usage", "image"])["sharing"]["holders"], 0);
}
