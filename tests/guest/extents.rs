// SPDX-License-Identifier: GPL-2.0

//! Holes and preallocation, as programs see them.

use crate::machine::{python, sh, Mounted, LARGE};

#[test]
fn fiemap_and_seek_tell_data_holes_and_preallocated_space_apart() {
    let _mounted = Mounted::new(LARGE);
    sh("xfs_io -f -c 'falloc 0 64k' -c 'pwrite 16k 8k' -c 'fpunch 32k 8k' -c 'pwrite 128k 100' /mnt/file");
    let extents = sh(
        "xfs_io -c 'fiemap -v' /mnt/file | awk 'NR > 2 { print $2, $3 == \"hole\" ? $3 : $NF }'",
    );
    assert_eq!(extents, "[0..31]: 0x800\n[32..47]: 0x0\n[48..63]: 0x800\n[64..79]: hole\n[80..127]: 0x800\n[128..255]: hole\n[256..255]: 0x501\n");
    python(
        "fd = os.open('file', os.O_RDONLY)
assert [os.lseek(fd, at, os.SEEK_DATA) for at in (0, 20000, 30000)] == [16384, 20000, 131072]
assert [os.lseek(fd, at, os.SEEK_HOLE) for at in (0, 20000, 131072)] == [0, 24576, 131172]
assert [fails(os.lseek, fd, at, os.SEEK_DATA) for at in (-1, 131172)] == ['ENXIO'] * 2",
    );
}

#[test]
fn fallocate_keeps_to_the_limit_on_file_size_and_drops_the_setuid_bit() {
    let _mounted = Mounted::new(LARGE);
    python(
        "import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
fd = os.open('file', os.O_RDWR | os.O_CREAT)
os.fchmod(fd, 0o4777)
assert fails(os.posix_fallocate, fd, 1 << 46, 1) == 'EFBIG'
resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))
assert fails(os.posix_fallocate, fd, 0, 10001) == 'EFBIG'
os.setuid(1000)
os.posix_fallocate(fd, 0, 10000)
assert os.fstat(fd).st_mode & 0o7777 == 0o777",
    );
}
