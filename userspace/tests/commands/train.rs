// SPDX-License-Identifier: GPL-2.0

//! The option `--train` of mkfs and of `grainfs estimate`.

use crate::Folder;

const MKFS: &str = "SOURCE_DATE_EPOCH=1000 grainfs mkfs -qf -U clear";

/// A folder with a public `tree` of 400 small files that have much in common.
fn with_letters() -> Folder {
    let folder = Folder::new();
    folder.shell(
        "umask 022; mkdir -p tree/below
         for index in $(seq 200); do
             { echo $index; seq -f 'line %g of the letter' 100 7 900; } |
                 sed \"s/the/$index/\" | tee tree/$index > tree/below/$index
         done",
    );
    folder
}

/// The bytes of the row `name` of `grainfs usage`.
fn usage(folder: &Folder, image: &str, name: &str) -> u64 {
    folder.json(&["usage", image])["uses"][name]["bytes"]
        .as_u64()
        .unwrap()
}

fn has_dictionary(folder: &Folder, path: &str) -> bool {
    !folder.json(&["stat", "image", path])["policy"]["dictionary"].is_null()
}

#[test]
fn a_trained_image_is_smaller_and_the_same_each_time_also_from_a_pipe() {
    let folder = with_letters();
    folder.shell(&format!(
        "{MKFS} --policy compress=zstd -d tree plain 4M
         {MKFS} --train -d tree image 4M; {MKFS} --train -d tree again 4M; cmp image again
         tar -c --sort=name -C tree . > tree.tar
         {MKFS} --train -d tree.tar archived 4M
         cat tree.tar | {MKFS} --train -d - piped 4M; cmp archived piped
         for image in image piped; do
             grainfs fsck -nf $image; grainfs extract $image $image.out; diff -r tree $image.out
         done"
    ));
    for image in ["image", "piped"] {
        assert!(usage(&folder, image, "dictionaries") > 0);
        assert!(usage(&folder, image, "data") < usage(&folder, "plain", "data"));
    }
    assert_eq!(usage(&folder, "plain", "dictionaries"), 0);
}

#[test]
fn the_dictionary_of_a_private_tree_serves_its_files_too() {
    let folder = with_letters();
    folder.shell(&format!(
        "chmod -R go= tree; {MKFS} --train -d tree image 4M
         grainfs fsck -nf image; grainfs extract image out; diff -r tree out"
    ));
    assert!(has_dictionary(&folder, "below/7"));
}

#[test]
fn an_estimate_counts_on_the_dictionary() {
    let folder = with_letters();
    let used = |option| {
        let estimate = folder.json(&["estimate", option, "tree"]);
        estimate["used_bytes"].as_u64().unwrap()
    };
    assert!(used("--train") < used("--policy=compress=zstd"));
}

#[test]
fn training_that_cannot_work_is_refused_before_an_image_is_made() {
    let folder = with_letters();
    folder.shell("mkdir few; echo text > few/file");
    for (options, message) in [
        ("--policy compress=lz4 -d tree", "needs compress=zstd"),
        ("-q", "needs files to train on"),
        ("-d few", "too little to train on"),
    ] {
        folder.run(1, &format!("mkfs --train {options} image 4M"), message);
        assert!(!folder.path("image").exists());
    }
}
