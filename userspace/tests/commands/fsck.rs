// SPDX-License-Identifier: GPL-2.0

//! `fsck.grainfs`: its options, its exit codes and its repairs.

use super::Folder;
use std::fs;

#[test]
fn fsck_takes_the_options_of_e2fsck() {
    let folder = Folder::with_image();
    for options in [
        "-C", "-C0", "-C 0", "-C -1", "-fC", "-a -p", "-a -y", "--repair", "-n -n",
    ] {
        let words = format!("fsck.grainfs {options} image");
        folder.expect(0, &Vec::from_iter(words.split(' ')), "clean");
    }
    folder.expect(0, &["grainfs", "fsck", "-nv", "image"], "directories: 1");
    folder.expect(0, &["fsck.grainfs", "-C", "1", "image"], "5 1 1 image\n");
    folder.expect(8, &["fsck.grainfs", "-y", "-C", "99", "image"], "not open");
}

#[test]
fn fsck_has_the_usual_exit_codes_and_writes_nothing() {
    let folder = Folder::with_image();
    folder.expect(0, &["fsck.grainfs", "-nf", "image"], "clean, 1 inodes");
    folder.expect(16, &["fsck.grainfs", "-x", "image"], "unexpected argument");
    folder.expect(8, &["fsck.grainfs", "-n", "missing"], "No such file");
    folder.poke(0, b"damage");
    let before = fs::read(folder.path("image")).unwrap();
    folder.expect(
        4,
        &["fsck.grainfs", "-n", "image"],
        "the superblock is unusable",
    );
    assert!(fs::read(folder.path("image")).unwrap() == before);
}

#[test]
fn a_repair_says_what_it_has_done_and_leaves_a_clean_image_alone() {
    let folder = Folder::new();
    fs::create_dir(folder.path("tree")).unwrap();
    std::os::unix::fs::symlink("target".repeat(20), folder.path("tree/odd\nlink")).unwrap();
    for flag in ["-y", "-p", "-a"] {
        folder.expect(0, &["mkfs.grainfs", "-fd", "tree", "image", "4M"], "");
        let image = fs::read(folder.path("image")).unwrap();
        folder.expect(0, &["fsck.grainfs", flag, "image"], "clean");
        assert!(fs::read(folder.path("image")).unwrap() == image);

        folder.poke(
            image
                .windows(6)
                .position(|bytes| bytes == b"target")
                .unwrap() as u64,
            b"T",
        );
        folder.poke(0, &[0; 4096]);
        let said = folder.expect(
            1,
            &["fsck.grainfs", flag, "image"],
            "image: /odd\\nlink (inode 2) is lost\n",
        );
        assert_eq!(said.contains("the superblock is unusable"), flag == "-y");
        folder.expect(0, &["fsck.grainfs", "-n", "image"], "clean, 1 inodes");
    }
    folder.expect(
        16,
        &["fsck.grainfs", "-n", "-y", "image"],
        "cannot be used with",
    );
}

#[test]
fn a_repair_refuses_what_is_in_use_truncated_or_now_something_else() {
    let folder = Folder::with_image();
    let file = fs::File::options()
        .write(true)
        .open(folder.path("image"))
        .unwrap();
    rustix::fs::flock(&file, rustix::fs::FlockOperation::LockShared).unwrap();
    folder.expect(8, &["fsck.grainfs", "-y", "image"], "in use");
    rustix::fs::flock(&file, rustix::fs::FlockOperation::Unlock).unwrap();

    // The header of a swap area, which leaves the spare superblock alone.
    folder.poke(0, &[0; 4096]);
    folder.poke(1024, &[1, 0, 0, 0, 0xff, 3]);
    folder.poke(4086, b"SWAPSPACE2");
    let image = fs::read(folder.path("image")).unwrap();
    folder.expect(8, &["fsck.grainfs", "-y", "image"], "it holds swap now");
    assert!(fs::read(folder.path("image")).unwrap() == image);

    folder.expect(0, &["mkfs.grainfs", "-f", "image"], "");
    file.set_len(3 << 20).unwrap();
    folder.expect(4, &["fsck.grainfs", "-y", "image"], "truncated");
}

#[test]
fn a_repair_takes_little_memory_for_the_files_that_it_leaves_alone() {
    let folder = Folder::new();
    for directory in 0..40 {
        let directory = folder.path(&format!("tree/{directory}"));
        fs::create_dir_all(&directory).unwrap();
        for index in 0..1000 {
            let file = directory.join(index.to_string());
            // A symlink is read like a file with trees, and must not stay in memory either.
            match index % 2 {
                0 => fs::write(file, [1; 100]).unwrap(),
                _ => std::os::unix::fs::symlink("target".repeat(10), file).unwrap(),
            }
        }
    }
    folder.expect(0, &["mkfs.grainfs", "-d", "tree", "image", "32M"], "");
    // The heads of the first lane, without which the repair has to search for inodes.
    folder.poke(257 * 4096, &[0; 4096]);
    // The heap gets 10 MiB, which is 262 bytes for each file.
    let said = folder.shell("ulimit -d 10240; grainfs fsck -y image || echo status $?");
    assert!(
        said.contains("clean, 40041 inodes") && said.ends_with("status 1\n"),
        "{said}"
    );
}
