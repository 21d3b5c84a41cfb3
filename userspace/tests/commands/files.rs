// SPDX-License-Identifier: GPL-2.0

//! `ls`, `cat`, `stat`, `put`, `rm`, and `extract` of chosen paths.

use super::Folder;
use std::fs;

/// A folder whose `image` has a few files, and symlinks that try to lead out of it.
fn with_files() -> Folder {
    let folder = Folder::new();
    folder.shell(
        "umask 022; mkdir -p tree/etc/deep tree/odd; echo inside > tree/etc/passwd; echo deep > tree/etc/deep/file
        ln -s /etc/passwd tree/absolute; ln -s ../../../etc tree/up; ln -s loop tree/loop
        touch tree/odd/$'a\\nb\\e[0m' tree/odd/$'\\xff'; grainfs mkfs -q -d tree --owner 5:6 image 2M",
    );
    folder
}

#[test]
fn no_path_leads_out_of_the_image() {
    let folder = with_files();
    for path in [
        "/etc/passwd",
        "absolute",
        "up/passwd",
        "../../etc/./passwd",
        "up/deep/../passwd",
    ] {
        assert_eq!(folder.run(0, &format!("cat image {path}"), ""), "inside\n");
    }
    folder.run(1, "cat image loop", "too many symlinks");
    folder.run(1, "cat image etc/passwd/", "not a directory");
    folder.run(1, "cat image etc", "is a directory");
    folder.run(0, "put image tree/etc/deep/file up/../../up/new", "");
    assert_eq!(folder.run(0, "ls image etc", ""), "deep\nnew\npasswd\n");
}

#[test]
fn names_stay_text_in_listings_and_json() {
    let folder = with_files();
    assert_eq!(
        folder.run(0, "ls image odd", ""),
        "a\\nb\\u{1b}[0m\n\\xff\n"
    );
    let files = &folder.json(&["ls", "image", "/odd"])["files"];
    assert_eq!(files[0]["path"], "/odd/a\nb\x1b[0m");
    assert_eq!(files[1]["name_base64"], "/w==");
    assert_eq!(
        folder.json(&["cat", "image", "absolute"])["files"][0]["contents"],
        "inside\n"
    );
}

#[test]
fn ls_and_stat_describe_a_file_and_go_on_after_a_missing_one() {
    let folder = with_files();
    assert_eq!(
        folder.run(0, "ls -R image /etc", ""),
        "/etc/deep\n/etc/deep/file\n/etc/passwd\n"
    );
    folder.run(0, "ls -l image", "absolute -> /etc/passwd");
    folder.run(1, "ls image missing etc", "etc/passwd");
    folder.run(0, "stat image etc/passwd", "0644 (-rw-r--r--)");
    assert_eq!(
        folder.json(&["stat", "image", "absolute"])["type"],
        "symlink"
    );
    let file = folder.json(&["stat", "-L", "image", "absolute"]);
    assert_eq!([&file["size"], &file["uid"], &file["gid"]], [7, 5, 6]);
}

#[test]
fn a_put_that_does_not_fit_leaves_the_old_file_and_no_other() {
    let folder = with_files();
    let (listing, inodes) = (
        folder.run(0, "ls -R image", ""),
        folder.info()["inodes"].clone(),
    );
    fs::write(folder.path("tree/etc/deep/large"), vec![1; 3 << 20]).unwrap();
    folder.run(1, "put image tree/etc/deep/large /etc/passwd", "no space");
    folder.run(1, "put image tree /copy", "no space");
    folder.run(1, "put image tree/etc /", "in the way");
    folder.run(1, "put image image /", "it is the image");
    assert_eq!(folder.run(0, "ls -R image", ""), listing);
    assert_eq!(folder.info()["inodes"], inodes);
    folder.run(0, "cat image etc/passwd", "inside");
    folder.run(0, "fsck image", "clean");
}

#[test]
fn put_copies_trees_and_pipes_and_rm_frees_them() {
    let folder = with_files();
    let inodes = folder.info()["inodes"].clone();
    folder.run(1, "put image tree /opt/a/copy", "use -p");
    folder.shell("ln tree/etc/passwd tree/second; grainfs put -p --owner 0:9 image tree /opt/a/copy; echo piped | grainfs put image - /etc/passwd");
    let [copy, piped] =
        ["opt/a/copy/second", "etc/passwd"].map(|path| folder.json(&["stat", "image", path]));
    assert_eq!(
        [&copy["links"], &copy["gid"], &piped["uid"], &piped["size"]],
        [2, 9, 5, 6]
    );
    folder.run(1, "rm image opt", "use -r");
    folder.run(1, "rm -r image /", "the root cannot");
    folder.run(1, "rm -r image etc/deep/..", "not . or ..");
    folder.run(0, "rm -rf image opt missing", "");
    assert_eq!(folder.info()["inodes"], inodes);
    folder.run(1, "rm -r image up/", "not a directory");
    folder.run(1, "put image tree/second etc/passwd/.", "not a directory");
    folder.run(0, "put image tree/loop etc", "");
    folder.run(0, "rm -r image up etc/loop", "");
    folder.run(0, "cat image etc/passwd", "piped");
    folder.run(0, "fsck image", "clean");
}

#[test]
fn an_image_that_is_in_use_is_refused() {
    let folder = with_files();
    let holder = fs::File::open(folder.path("image")).unwrap();
    rustix::fs::flock(&holder, rustix::fs::FlockOperation::LockExclusive).unwrap();
    for line in [
        "ls image",
        "cat image absolute",
        "stat image /",
        "put image tree /",
        "rm image loop",
    ] {
        folder.run(1, line, "in use");
    }
}

#[test]
fn extract_copies_only_the_chosen_paths() {
    let folder = with_files();
    folder.run(1, "extract image out etc missing", "missing");
    assert!(!folder.path("out").exists());
    folder.run(0, "extract image out up/deep/file /etc/deep absolute", "");
    let found = folder.shell("find out | LC_ALL=C sort | xargs");
    assert_eq!(
        found,
        "out out/absolute out/etc out/etc/deep out/etc/deep/file\n"
    );
}

#[test]
fn damage_in_any_block_gives_an_error_and_no_panic() {
    let folder = with_files();
    let sound = fs::read(folder.path("image")).unwrap();
    let used = sound
        .chunks(4096)
        .enumerate()
        .filter(|(_, block)| block.iter().any(|&byte| byte != 0));
    let mut failures = 0;
    for (index, block) in used {
        fs::write(folder.path("image"), &sound).unwrap();
        folder.poke(
            index as u64 * 4096,
            &Vec::from_iter(block.iter().map(|byte| byte ^ 0x10)),
        );
        let statuses = folder.shell(
            "for line in 'ls -lR image' 'cat image absolute' 'put image tree /' 'rm -r image etc'; do grainfs $line &> /dev/null || echo $?; done",
        );
        assert!(
            statuses.lines().all(|status| status == "1"),
            "block {index}: {statuses}"
        );
        failures += statuses.lines().count();
    }
    assert!(failures > 0);
}

#[test]
fn without_the_data_device_an_incomplete_copy_has_another_name_and_takes_no_files_own() {
    let (folder, long) = (Folder::new(), "n".repeat(255));
    // The file is larger than the persistent memory, in which only its end stays.
    folder.shell(&format!(
        "mkdir tree; head -c 5M /dev/urandom > tree/{long}; echo own > tree/{}.partial
        ln tree/{long} tree/z; grainfs mkfs -qd tree --datadev disk --datadev-size 16M image 4M",
        &long[..247]
    ));
    let affected = folder.run(0, "affected -0 image", "");
    assert_eq!(affected, format!("/{long}\0/z\0"));
    folder.run(1, "cat image z", "or use --degraded");
    folder.run(1, "cat --degraded image z", "error on the data device");
    folder.run(0, "stat --degraded image z", "5242880");
    folder.run(0, "ls --degraded image", ".partial");

    let said = folder.run(
        1,
        &format!(
            "extract --degraded image out {long} {}.partial",
            &long[..247]
        ),
        "",
    );
    let partial = format!("{}.1.partial", &long[..245]);
    assert!(
        said.contains(&format!("the rest is in {partial}")),
        "{said}"
    );
    assert_eq!(
        folder.shell("ls out | wc -l; cat out/*n.partial"),
        "2\nown\n"
    );
    let [copy, whole] = [format!("out/{partial}"), "tree/z".to_owned()]
        .map(|it| fs::read(folder.path(&it)).unwrap());
    assert!(copy != whole && copy.ends_with(&whole[whole.len() - 4096..]));
}
