// SPDX-License-Identifier: GPL-2.0

//! Calls that may not wait, and calls that must wait a moment.

use crate::machine::{at, python, sh, Mounted, SMALL};
use grainfs::Transaction;
use grainfs_tests::vm::mapping::Mapping;
use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[test]
fn calls_that_may_not_wait_leave_the_data_device_alone() {
    let mounted = Mounted::pair("");
    sh("cd /mnt; touch checked; grainfs policy set checked protect=checksum; seq 99999 | tee plain > checked
        grainfs move --all /mnt; seq 99 > local");
    mounted.cycle();
    let output = python(
        "requests = lambda: open('/sys/fs/grainfs/pmem1/data_reads').read()
before = requests()
for name in 'plain', 'checked', 'local':
    file = os.open(name, os.O_RDWR | os.O_DIRECT)
    print(fails(os.preadv, file, [bytearray(9)], 9, os.RWF_NOWAIT), fails(os.pwritev, file, [b'x'], 9, os.RWF_NOWAIT))
print(requests() == before)",
    );
    assert_eq!(output, "EAGAIN EAGAIN\nEAGAIN EAGAIN\nNone None\nTrue\n");
}

#[test]
fn a_transaction_is_not_refused_beside_a_reader_that_maps_and_unmaps() {
    let (_mounted, done) = (Mounted::new(SMALL), AtomicBool::new(false));
    fs::write(at("file"), vec![0; 1 << 18]).unwrap();
    let file = File::options()
        .read(true)
        .write(true)
        .open(at("file"))
        .unwrap();
    let refusals = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                Mapping::read_only(&file, 1 << 18)
                    .populate(0..1 << 18, false)
                    .unwrap();
            }
        });
        let commit = |_: &u32| Transaction::new().write(&file, 0, b"x").commit().is_err();
        let refusals = (0..1000).filter(commit).count();
        done.store(true, Relaxed);
        refusals
    });
    assert_eq!(refusals, 0);
}

#[test]
fn a_chunk_that_is_pinned_at_its_last_closing_says_so_and_is_closed_at_the_next() {
    let _mounted = Mounted::new(SMALL);
    sh("grainfs policy set /mnt protect=checksum; seq 9000 > /mnt/file");
    python(
        "file, (out, into) = os.open('file', os.O_RDWR), os.pipe()
area = mmap.mmap(file, 0); area[0] = 65
vector = struct.pack('PN', ctypes.addressof(ctypes.c_char.from_buffer(area)), 4096)
assert ctypes.CDLL(None).vmsplice(into, vector, 1, 0) == 4096
area.close(); os.close(file)",
    );
    assert!(sh("grainfs policy get /mnt/file").contains("not in force"));
    assert!(!sh(": >> /mnt/file; grainfs policy get /mnt/file").contains("not in force"));
}
