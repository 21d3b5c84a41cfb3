// SPDX-License-Identifier: GPL-2.0

//! What the tools give to the rest of a system, and the checks before a build.

use grainfs_tests::shell::with_variables;
use grainfs_tests::vm::{top, Bench};

#[test]
fn a_label_stays_text_for_udev_and_survives_damage() {
    let said = Bench::default().host(
        r#"mkfs.grainfs -q -U 01234567-89ab-cdef-0123-456789abcdef -L $'a b"\'\nX=$(y)/\\\xffé' image 4M
        grainfs info --udev image > before; dd if=/dev/zero of=image bs=4K count=1 conv=notrunc status=none
        grainfs info --udev image | cmp - before; cat before"#,
    );
    let expected = r"ID_FS_USAGE=filesystem
ID_FS_TYPE=grainfs
ID_FS_VERSION=1
ID_FS_UUID=01234567-89ab-cdef-0123-456789abcdef
ID_FS_UUID_ENC=01234567-89ab-cdef-0123-456789abcdef
ID_FS_LABEL=a_b___X=__y____é
ID_FS_LABEL_ENC=a\x20b\x22\x27\x0aX=\x24\x28y\x29\x2f\x5c\xffé
";
    assert_eq!(said, expected);
}

#[test]
fn the_checks_at_boot_learn_the_type_of_each_tag_in_fstab() {
    let said = Bench::default().host(
        r#"mkdir units none; grainfs boot-checks --fstab missing none; rmdir none
        printf '%s\r\n' '#LABEL=old /old grainfs' 'LABEL=other /other ext4' '/dev/pmem0 /plain grainfs' LABEL=short \
            $' LABEL=a\\040"b"-é/\xff\t/a  grainfs defaults 0 2' 'UUID="01-ab" /b grainfs' > fstab
        grainfs boot-checks --fstab fstab units; cd units; cat grainfs.fstab; LC_ALL=C ls -d --quoting-style=literal *.d
        cat *.d/grainfs.conf | grep -cxF "Environment=\"FSTAB_FILE=$(pwd -P)/grainfs.fstab\"" "#,
    );
    let expected = r"/dev/disk/by-label/a\134x20\134x22b\134x22-é\134x2f\134xff none grainfs defaults 0 2
/dev/disk/by-uuid/01-ab none grainfs defaults 0 2
systemd-fsck@dev-disk-by\x2dlabel-a\x5cx20\x5cx22b\x5cx22\x2d\xc3\xa9\x5cx2f\x5cxff.service.d
systemd-fsck@dev-disk-by\x2duuid-01\x2dab.service.d
2
";
    assert_eq!(said, expected);
}

#[test]
fn each_command_has_a_version_examples_a_man_page_and_completions() {
    let bench = Bench::default();
    let help = bench.host("grainfs manual .; grainfs --help");
    let lines = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = lines
        .map_while(|line| line.split_whitespace().next())
        .filter(|&it| it != "help");
    let names: Vec<_> = names.collect();
    assert!(names.len() > 10, "{help}");
    for name in names {
        bench.host(&format!(
            "grainfs {name} --version | grep ' {}$'; grainfs {name} --help | grep ^Example
            grep '^.SH EXAMPLE' grainfs-{name}.8",
            env!("CARGO_PKG_VERSION")
        ));
    }
    let script = "grep -c datadev mkfs.grainfs.8 fsck.grainfs.8 mount.grainfs.8 > /dev/null
        source <(grainfs completions bash); set +eu; COMP_WORDS=(grainfs gr) COMP_CWORD=1
        _grainfs grainfs gr grainfs; echo ${COMPREPLY[*]}";
    assert_eq!(bench.host(script), "grow\n");
}

#[test]
fn a_build_for_an_unfit_kernel_stops_at_once_and_says_what_to_install() {
    let bench = Bench::default();
    let all = "RUST FS_DAX LZ4_COMPRESS LZ4_DECOMPRESS ZSTD_COMPRESS ZSTD_DECOMPRESS";
    bench.host("mkdir -p kernel/rust; touch kernel/rust/libkernel.rmeta");
    for (without, tools, advice) in [
        (
            "RUST=",
            "",
            "lacks CONFIG_RUST.\ngrainfs: On Debian 13, install linux-image-amd64",
        ),
        ("DAX", "", "lacks CONFIG_FS_DAX"),
        ("nothing", "BINDGEN=absent", "Install: bindgen"),
        (
            "nothing",
            "BINDGEN=true",
            "built with rustc 0.1, and this is rustc 1.",
        ),
    ] {
        let said = bench.host(&format!(
            "{{ printf 'CONFIG_%s=y\\n' {all}; echo 'CONFIG_RUSTC_VERSION_TEXT=\"rustc 0.1\"'; }} | grep -v {without} > kernel/.config
            fails env {tools} make -sC '{}' KDIR=\"$PWD/kernel\" 2>&1",
            top().display()
        ));
        assert!(said.contains(advice), "{said}");
    }
}

#[test]
fn dkms_is_told_to_pass_over_each_kernel_that_the_module_cannot_be_built_for() {
    let bench = Bench::default();
    bench.host(&with_variables(
        &[("top", &top().display())],
        include_str!("scripts/dkms-kernels.sh"),
    ));
    let tested = std::fs::read_to_string(top().join("userspace/packaging/tested-series")).unwrap();
    let tested = tested.lines().next().unwrap();
    // This reads dkms.conf, and applies its pattern, in the way that DKMS does.
    let decide = |release: &str, headers: &str| {
        bench.host(&format!(
            r#"export RUSTC=$PWD/rustc BINDGEN=true; kernelver={release} kernel_source_dir=$PWD/{headers}
            source usr/src/grainfs-*/dkms.conf 2>&1
            if [[ $kernelver =~ ${{BUILD_EXCLUSIVE_KERNEL:-.}} ]]; then echo built; else echo passed over; fi"#
        ))
    };
    assert_eq!(decide(&format!("{tested}.8+deb13-amd64"), "fit"), "built\n");
    assert_eq!(decide(&format!("{tested}+deb13-amd64"), "fit"), "built\n");
    for (release, headers, cause) in [
        ("99.1.2+deb13-amd64", "fit", "builds for these series"),
        ("6.12.48+deb13-amd64", "fit", "builds for these series"),
        (&format!("{tested}0.1"), "fit", "builds for these series"),
        (tested, "other-compiler", "Install that compiler"),
        (tested, "no-metadata", "dkms autoinstall -k"),
        (tested, "missing", "install its linux-headers"),
    ] {
        let said = decide(release, headers);
        assert!(
            said.contains(cause) && said.ends_with("passed over\n"),
            "{release}: {said}"
        );
    }
}

#[test]
fn tune_changes_what_udev_sees_of_a_pair_and_needs_no_data_device() {
    let said = Bench::default().host(
        r#"mkdir tree; head -c 5M /dev/urandom > tree/file
        new=01234567-89ab-cdef-0123-456789abcdef
        mkfs.grainfs -qd tree --datadev disk --datadev-size 16M image 4M; cp disk before
        grainfs tune -L $'a"\n\xff' -U $new --reserve 12.5% --quotas on image; cmp disk before
        grainfs info --udev image | grep ENC; grainfs info image | grep 'Root reserve'
        fsck.grainfs -n --datadev disk image >&2
        grainfs cat --datadev disk image file | cmp - tree/file
        grainfs tune --json --quotas off --reserve 50% image
        fsck.grainfs -n image >&2"#,
    );
    let expected = r#"Label:          a"\n\xff
UUID:           01234567-89ab-cdef-0123-456789abcdef
Root reserve:   512 KiB
Quotas:         on
ID_FS_UUID_ENC=01234567-89ab-cdef-0123-456789abcdef
ID_FS_LABEL_ENC=a\x22\x0a\xff
Root reserve:   512 KiB
{
  "label": "a\"\n�",
  "label_base64": "YSIK/w==",
  "quotas": false,
  "root_reserve_bytes": 2097152,
  "uuid": "01234567-89ab-cdef-0123-456789abcdef"
}
"#;
    assert_eq!(said, expected);
}

#[test]
fn tune_changes_nothing_if_one_of_its_options_is_bad() {
    let bench = Bench::default();
    bench.host("mkfs.grainfs -q image 4M; cp image before");
    for (bad, cause) in [
        ("--reserve 51%", "at most half"),
        ("--reserve 2049K", "up to 2 MiB"),
        ("--reserve nan%", "or a percentage"),
        ("--reserve=-1%", "or a percentage"),
        ("--label $(printf %065d 0)", "at most 64 bytes"),
        ("--uuid 0123", "give a UUID"),
        ("--quotas maybe", "on, off"),
        ("--datadev before", "without a data device"),
    ] {
        let said = bench.host(&format!(
            "fails grainfs tune -L new -U random --reserve 1% --quotas on {bad} image 2>&1
            cmp image before"
        ));
        assert!(said.contains(cause), "{bad}: {said}");
    }
}
