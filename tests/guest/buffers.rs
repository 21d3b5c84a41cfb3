// SPDX-License-Identifier: GPL-2.0

//! Users' buffers that are bad, or not yet in memory.

use crate::machine::{self, Mounted, LARGE};

/// Runs `code`, with `good` the address of a page of `g` that an unmapped page follows.
fn python(code: &str) {
    let _mounted = Mounted::new(LARGE);
    machine::python(&format!(
        r#"libc = ctypes.CDLL(None, use_errno=True)
area = mmap.mmap(-1, 8192)
area[:4096] = b'g' * 4096
good = ctypes.addressof(ctypes.c_char.from_buffer(area))
assert libc.mprotect(ctypes.c_void_p(good + 4096), 4096, 0) == 0
def call(name, fd, address, length, offset):
    result = getattr(libc, name)(fd, ctypes.c_void_p(address), ctypes.c_size_t(length), ctypes.c_long(offset))
    return result if result >= 0 else errno.errorcode[ctypes.get_errno()]
with open('/mnt/secret', 'wb') as secret:
    secret.write(b'S' * 3000000)
os.unlink('/mnt/secret')
fd = os.open('/mnt/file', os.O_RDWR | os.O_CREAT)
{code}"#
    ));
}

#[test]
fn a_bad_buffer_gives_efault_and_changes_nothing() {
    python(
        "os.write(fd, b'old')
for offset in (0, 3, 100, 100000):
    for length in (1, 500, 50000):
        assert call('pwrite', fd, good + 4096, length, offset) == 'EFAULT'
assert call('pread', fd, good + 4096, 3, 0) == 'EFAULT'
assert os.pread(fd, 100, 0) == b'old'
os.ftruncate(fd, 200000)
assert os.pread(fd, 300000, 0) == b'old' + bytes(199997)",
    );
}

#[test]
fn a_buffer_that_turns_bad_gives_a_short_count_and_exposes_nothing() {
    python(
        "for offset, valid in ((0, 100), (50, 4096), (9000, 1000)):
    os.ftruncate(fd, 0)
    assert call('pwrite', fd, good + 4096 - valid, 60000, offset) == valid
    assert os.fstat(fd).st_size == offset + valid
    os.ftruncate(fd, 100000)
    assert os.pread(fd, 100000, 0) == bytes(offset) + b'g' * valid + bytes(100000 - offset - valid)
assert call('pread', fd, good + 4000, 5000, 9000) == 96",
    );
}

#[test]
fn buffers_that_are_not_in_memory_yet_are_faulted_in() {
    python(
        "data = os.urandom(20000001)
with open('/tmp/source', 'wb') as source:
    source.write(data)
with open('/tmp/source', 'rb') as source:
    assert os.write(fd, mmap.mmap(source.fileno(), 0, prot=mmap.PROT_READ)) == len(data)
os.unlink('/tmp/source')
pieces = [mmap.mmap(-1, 7000000), mmap.mmap(-1, 13000001)]
assert os.preadv(fd, pieces, 0) == len(data)
assert pieces[0][:] + pieces[1][:] == data",
    );
}

#[test]
fn a_short_read_touches_only_the_start_of_a_large_buffer() {
    python(
        "os.write(fd, b'short')
buffer = mmap.mmap(-1, 8 << 20)
resident = lambda: int(open('/proc/self/statm').read().split()[1])
before = resident()
assert os.preadv(fd, [buffer], 0) == 5 and resident() - before < 600",
    );
}

#[test]
fn a_buffer_that_is_a_mapping_of_the_same_file_does_not_deadlock() {
    python(
        "for size in (700, 9000, 3000000):
    data = os.urandom(size)
    os.ftruncate(fd, 0)
    os.pwrite(fd, data, 0)
    assert os.pwrite(fd, mmap.mmap(fd, size), size) == size
    os.ftruncate(fd, 3 * size)
    assert os.preadv(fd, [memoryview(mmap.mmap(fd, 3 * size))[2 * size:]], size) == size
    assert os.pread(fd, 4 * size, 0) == 3 * data",
    );
}
