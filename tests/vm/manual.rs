// SPDX-License-Identifier: GPL-2.0

//! The manual's examples, as they are written.

use grainfs_tests::vm::{top, Bench};

#[test]
fn the_first_example_of_each_page_on_use_leaves_a_mounted_filesystem() {
    let pages = ["usage", "data-device", "flash", "policies"];
    let example = |page| {
        let text = std::fs::read_to_string(top().join(format!("Documentation/{page}.md"))).unwrap();
        let (commands, _) = text
            .split_once("```sh\n")
            .unwrap()
            .1
            .split_once("```")
            .unwrap();
        // A failure before `&&` would not stop the script.
        let commands = commands.replace(" && ", "; ");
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
fn the_examples_of_the_firmware_guide_run_as_they_are_written() {
    let text = std::fs::read_to_string(top().join("Documentation/firmware.md")).unwrap();
    let examples = text.split("```sh\n").skip(1);
    let commands = String::from_iter(examples.map(|it| it.split_once("```").unwrap().0));
    let script = format!(
        "modprobe fuse; cd /tmp; mkdir -p rootfs/{{etc,usr/share/doc}} build; echo new > rootfs/etc/hostname; seq 999 > build/app
        {{ {commands} }} >&2; grainfs cat root.img /etc/hostname; grainfs ls -R root.img usr"
    );
    let shown = Bench::default().guest("", &script);
    assert_eq!(shown, "board-7\nusr/bin\nusr/bin/app\nusr/share\n");
}
