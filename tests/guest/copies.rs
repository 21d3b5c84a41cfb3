// SPDX-License-Identifier: GPL-2.0

//! The memory that copies of mapped pages take.

use crate::machine::{at, python, sh, Mounted, LARGE};
use grainfs_tests::model::operation::{pattern, TEXT};
use grainfs_tests::vm::mapping::Mapping;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// Python that moves itself into a new cgroup, whose files `read(name)` and `write(name, value)`
/// use. It maps `file` as `area`.
const IN_CGROUP: &str = "import subprocess
subprocess.run('mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup', shell=True, check=True)
group = f'/sys/fs/cgroup/{os.getpid()}/'
def write(name, value):
    with open(group + name, 'w') as file: file.write(value)
read = lambda name: open(group + name).read()
figure = lambda text, key: int(text.split()[text.split().index(key) + 1])
os.mkdir(group); write('../cgroup.subtree_control', '+memory'); write('cgroup.procs', '0')
area = mmap.mmap(os.open('file', os.O_RDONLY), 0, prot=mmap.PROT_READ)";

/// Mounts a filesystem whose compressed `file` has 48 MiB of the letter x.
fn with_large_file() -> Mounted {
    let mounted = Mounted::new(LARGE);
    sh("grainfs policy set /mnt compress=lz4");
    fs::write(at("file"), vec![b'x'; 48 << 20]).unwrap();
    mounted
}

#[test]
fn copies_are_charged_to_the_cgroup_as_file_pages_that_count_as_available() {
    let _mounted = with_large_file();
    // Of a page cache as small as the guest's, the kernel counts only half as available.
    let output = python(&format!(
        "{IN_CGROUP}
available = lambda: figure(open('/proc/meminfo').read(), 'MemAvailable:') >> 10
before = available(); area[::4096]; stat = read('memory.stat')
print(figure(stat, 'active_file') + figure(stat, 'inactive_file') >> 20 >= 40, before - available() < 36)"
    ));
    assert_eq!(output, "True True\n");
}

#[test]
fn a_reader_stays_within_a_limit_that_is_smaller_than_its_mapping() {
    let _mounted = with_large_file();
    let output = python(&format!(
        "{IN_CGROUP}
write('memory.max', '16M')
print(set(area[::4096]), int(read('memory.peak')) >> 20 <= 16, figure(read('memory.events'), 'max') > 0)"
    ));
    assert_eq!(output, "{120} True True\n");
}

#[test]
fn mapped_copies_outlast_dropping_the_caches_and_compaction_and_go_when_memory_is_wanted() {
    let _mounted = Mounted::new(LARGE);
    let resident = || {
        let areas = format!("/proc/{}/smaps", std::process::id());
        sh(&format!(
            "grep -A5 /mnt/file {areas} | awk '/^Rss/ {{ print $2 }}'"
        ))
        .trim()
        .parse::<u32>()
    };
    let file = File::create_new(at("file")).unwrap();
    (0..300).for_each(|block| file.write_all_at(b"packed", block * 4096).unwrap());
    let mapping = Mapping::read_only(&file, 300 * 4096);
    let before = mapping.load(0..300 * 4096);
    sh("echo 3 > /proc/sys/vm/drop_caches; echo 1 > /proc/sys/vm/compact_memory");
    assert_eq!(resident(), Ok(1200));
    mapping.page_out();
    assert!(resident().unwrap() < 600);
    assert!(mapping.load(0..300 * 4096) == before);
}

#[test]
fn copies_holes_and_blocks_take_turns_at_the_same_pages_while_memory_is_reclaimed() {
    let _mounted = Mounted::pair("");
    let (mut expected, mut rng) = (pattern(TEXT, 3 << 20), fastrand::Rng::with_seed(7));
    let file = File::create_new(at("file")).unwrap();
    file.set_len(expected.len() as u64).unwrap();
    let mapping = Mapping::shared(&file, expected.len());
    // This maps a huge page of zeros.
    assert_eq!(mapping.byte(0), 0);
    file.write_all_at(&expected, 0).unwrap();
    for round in 0..40 {
        let offset = rng.usize(..expected.len() - 5000);
        match round % 5 {
            0 => drop(sh("grainfs move --out /mnt/file")),
            1 => mapping.page_out(),
            2 => drop(sh(&format!(
                "grainfs policy set /mnt/file compress={}",
                ["lz4", "none"][round % 2]
            ))),
            _ => {}
        }
        expected[offset..offset + 5000].fill(round as u8);
        match rng.bool() {
            true => mapping.store(offset, &[round as u8; 5000]),
            false => file
                .write_all_at(&[round as u8; 5000], offset as u64)
                .unwrap(),
        }
        assert!(mapping.load(0..expected.len()) == expected, "round {round}");
    }
}

#[test]
fn a_futex_can_be_waited_on_in_a_copy_that_is_mapped_shared_and_read_only() {
    let _mounted = Mounted::new(LARGE);
    fs::write(at("file"), [0; 4]).unwrap();
    let output = python(
        "libc = ctypes.CDLL(None, use_errno=True); libc.mmap.restype = ctypes.c_void_p
word = libc.mmap(None, 4, mmap.PROT_READ, mmap.MAP_SHARED, os.open('file', os.O_RDONLY), 0)
SYS_futex, FUTEX_WAIT = 202, 0
libc.syscall(SYS_futex, ctypes.c_void_p(word), FUTEX_WAIT, 0, struct.pack('ll', 0, 1000))
print(os.strerror(ctypes.get_errno()))",
    );
    assert_eq!(output, "Connection timed out\n");
}
