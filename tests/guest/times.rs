// SPDX-License-Identifier: GPL-2.0

//! Timestamps that let `make` and NFS clients see every change.

use crate::machine::{at, python, sh, Mounted, SMALL};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

/// Python in which `times(path)` gives the modification and the change time.
const TIMES: &str =
    "times = lambda path: (lambda it: (it.st_mtime_ns, it.st_ctime_ns))(os.stat(path))";

#[test]
fn every_kind_of_change_after_a_stat_gives_a_later_change_time() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; mkdir d e; touch d/file chunks; grainfs policy set chunks protect=checksum");
    let unnoticed = python(&format!(
        "{TIMES}
file, chunks = os.open('d/file', os.O_RDWR), os.open('chunks', os.O_RDWR)
def there_and_back(change, undo): return lambda round: (undo if round % 2 else change)()
changes = dict(
    write=('d/file', lambda _: os.pwrite(file, b'x', 0)),
    chunk=('chunks', lambda _: os.pwrite(chunks, b'x', 0)),
    truncate=('d/file', lambda round: os.ftruncate(file, 1 + round)),
    punch=('d/file', lambda _: ctypes.CDLL(None).fallocate(file, 3, ctypes.c_long(0), ctypes.c_long(1))),
    chmod=('d/file', lambda _: os.fchmod(file, 0o644)),
    touch=('d/file', lambda _: os.utime(file)),
    xattr=('d/file', lambda _: os.setxattr(file, 'user.a', b'b')),
    link=('d/file', there_and_back(lambda: os.link('d/file', 'e/x'), lambda: os.unlink('e/x'))),
    create=('e', there_and_back(lambda: os.mkdir('e/x'), lambda: os.rmdir('e/x'))),
    rename=('e', there_and_back(lambda: os.rename('d/file', 'e/x'), lambda: os.rename('e/x', 'd/file'))),
)
for name, (path, change) in changes.items():
    seen = [(change(round), times(path)[1])[1] for round in range(100)]
    if seen != sorted(set(seen)): print(name)"
    ));
    assert_eq!(unnoticed, "");
}

#[test]
fn a_file_that_is_written_later_never_looks_older() {
    let _mounted = Mounted::new(SMALL);
    let source = File::create(at("source")).unwrap();
    for round in 0..300 {
        source.write_all_at(b"x", 0).unwrap();
        let edited = source.metadata().unwrap().modified().unwrap();
        fs::create_dir(at("product")).unwrap();
        assert!(
            at("product").metadata().unwrap().modified().unwrap() >= edited,
            "round {round}"
        );
        fs::remove_dir(at("product")).unwrap();
    }
}

#[test]
fn the_times_that_stat_has_shown_are_those_that_are_stored() {
    let mounted = Mounted::new(SMALL);
    python(&format!(
        "{TIMES}
for name, change in ('written', lambda f: os.write(f, b'x')), ('touched', os.utime), ('cut', lambda f: os.ftruncate(f, 9)):
    file = os.open(name, os.O_RDWR | os.O_CREAT); times(name); change(file)"
    ));
    let times = || {
        ["written", "touched", "cut"].map(|name| {
            let it = at(name).metadata().unwrap();
            (
                it.accessed().unwrap(),
                it.modified().unwrap(),
                it.ctime(),
                it.ctime_nsec(),
            )
        })
    };
    let shown = times();
    mounted.cycle();
    assert_eq!(times(), shown);
}
