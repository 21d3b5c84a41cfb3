// SPDX-License-Identifier: GPL-2.0

//! The manual's examples, as they are written.

use grainfs_tests::shell::ignored_check;
use grainfs_tests::vm::{top, Bench, DESCRIBE};

/// The blocks of shell commands on `page` of the manual.
fn examples(page: &str) -> Vec<String> {
    let text = std::fs::read_to_string(top().join(format!("Documentation/{page}.md"))).unwrap();
    let blocks = text.split("```sh\n").skip(1);
    blocks
        .map(|it| it.split_once("```").unwrap().0.to_owned())
        .collect()
}

#[test]
fn the_first_example_of_each_page_on_use_leaves_a_mounted_filesystem() {
    let pages = ["usage", "data-device", "flash", "policies"];
    let example = |page| {
        // A failure before `&&` would not stop the script.
        let commands = examples(page)[0].replace(" && ", "; ");
        format!(
            "{{ {commands} }} >&2; findmnt -no FSTYPE /mnt; umount /mnt
            dd if=/dev/zero of=/dev/pmem0 bs=1M count=16 status=none\n"
        )
    };
    let shown =
        Bench::default().guest("--pmem 16M --disk 64M --nand", &pages.map(example).concat());
    assert_eq!(shown, "grainfs\n".repeat(pages.len()));
}

#[test]
fn the_examples_of_quotas_set_the_limits_that_they_say() {
    let commands = examples("quotas").concat();
    let script = format!(
        "mkfs.grainfs -q /dev/pmem0; {{ {commands} }} >&2
        repquota -nvu /mnt | awk '$1 == \"#1000\" {{ print $5 }}'; df -k --output=size /mnt/site | tail -1"
    );
    let shown = Bench::default().guest("--pmem 16M", &script);
    assert_eq!(Vec::from_iter(shown.split_whitespace()), ["5120", "2048"]);
}

#[test]
fn the_example_of_sharing_stores_its_file_once() {
    let commands = examples("sharing").concat();
    let script = format!(
        "mkfs.grainfs -q /dev/pmem0; mount -t grainfs /dev/pmem0 /mnt; mkdir /mnt/base
        head -c 1M /dev/urandom > /mnt/base/file; {commands}"
    );
    let shown = Bench::default().guest("--pmem 16M", &script);
    assert!(shown.contains("Sharing saves 2.0 MiB"), "{shown}");
}

#[test]
fn the_examples_of_the_firmware_guide_run_as_they_are_written() {
    let commands = examples("firmware").concat();
    let script = format!(
        "modprobe fuse; cd /tmp; mkdir -p rootfs/{{etc,usr/share/doc}} build; echo new > rootfs/etc/hostname; seq 999 > build/app
        {{ {commands} }} >&2; grainfs cat root.img /etc/hostname; grainfs ls -R root.img usr"
    );
    let shown = Bench::default().guest("", &script);
    assert_eq!(shown, "board-7\nusr/bin\nusr/bin/app\nusr/share\n");
}

#[test]
fn every_example_of_the_administrators_guides_does_what_its_guide_says() {
    let (bench, mut names) = (Bench::default(), String::new());
    for page in [
        "from-ext4",
        "monitoring",
        "backup",
        "replacing-devices",
        "full-device",
    ] {
        for (number, commands) in (1..).zip(examples(page)) {
            assert_eq!(ignored_check(&commands), None, "{commands}");
            std::fs::write(bench.path(&format!("{page}-{number}")), commands).unwrap();
            names += &format!("{page}-{number}\n");
        }
    }
    for unit in ["grainfs-scrub@.service", "grainfs-scrub@.timer"] {
        std::fs::copy(
            top().join("userspace/packaging").join(unit),
            bench.path(unit),
        )
        .unwrap();
    }
    let script = format!("{DESCRIBE}\n{}", include_str!("scripts/guides.sh"));
    let machine = "--pmem 8M --pmem 12M --disk 16M --disk 24M";
    assert_eq!(bench.guest(machine, &script), names);
}
