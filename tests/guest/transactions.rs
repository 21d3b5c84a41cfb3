// SPDX-License-Identifier: GPL-2.0

//! Transactions, atomic writes and batches of files, with the checks of the single calls.

use crate::machine::{at, errno, python, sh, Mounted, SMALL};
use grainfs::{
    get_files, put_files, NewFile, Transaction, MAX_BATCH_ENTRY_BYTES, MAX_EDITED_BYTES,
};
use grainfs_engine::ioctl::{EditRequest, TRANSACT};
use grainfs_tests::vm::mapping::Mapping;
use rustix::fs::inotify;
use rustix::io::Errno;
use std::ffi::{CStr, CString};
use std::fs::{self, File};

fn made(name: &str) -> File {
    fs::write(at(name), b"old bytes").unwrap();
    File::options()
        .read(true)
        .write(true)
        .open(at(name))
        .unwrap()
}

#[test]
fn a_transaction_is_refused_whole_if_one_edit_would_be() {
    let _mounted = Mounted::new(SMALL);
    let (first, fixed, elsewhere) = (made("first"), made("fixed"), tempfile::tempfile().unwrap());
    let (reading, directory) = (
        File::open(at("first")).unwrap(),
        File::open("/mnt").unwrap(),
    );
    let appending = File::options().append(true).open(at("first")).unwrap();
    sh("chattr +i /mnt/fixed");
    let large = vec![1; MAX_EDITED_BYTES];
    for (file, offset, bytes, error) in [
        (&reading, 0, &b"x"[..], Errno::BADF),
        (&directory, 0, b"x", Errno::BADF),
        (&appending, 0, b"x", Errno::INVAL),
        (&elsewhere, 0, b"x", Errno::XDEV),
        (&fixed, 0, b"x", Errno::PERM),
        (&first, 1 << 50, b"x", Errno::FBIG),
        (&first, u64::MAX, b"x", Errno::INVAL),
        (&first, 0, &large, Errno::TOOBIG),
    ] {
        let outcome = Transaction::new()
            .write(&first, 0, b"new")
            .write(file, offset, bytes)
            .commit();
        assert_eq!(
            (errno(outcome), fs::read(at("first")).unwrap()),
            (Some(error), b"old bytes".into())
        );
    }
    assert_eq!(
        errno(Transaction::new().truncate(&fixed, 0).commit()),
        Some(Errno::PERM)
    );
    assert_eq!(
        errno(Transaction::new().truncate(&elsewhere, 0).commit()),
        Some(Errno::NOTTY)
    );
    let many: Vec<_> = (0..9).map(|index| made(&index.to_string())).collect();
    let mut transaction = Transaction::new();
    many.iter()
        .for_each(|file| _ = transaction.truncate(file, 1));
    assert_eq!(errno(transaction.commit()), Some(Errno::TOOBIG));
}

#[test]
fn mappings_and_stat_show_a_transaction_at_once() {
    let _mounted = Mounted::new(SMALL);
    let (first, second) = (made("first"), made("second"));
    let (mapping, before) = (
        Mapping::shared(&first, 9),
        second.metadata().unwrap().modified().unwrap(),
    );
    mapping.store(8, b"!");
    Transaction::new()
        .write(&first, 0, b"new")
        .truncate(&second, 3)
        .commit()
        .unwrap();
    mapping.store(3, b"-");
    assert_eq!(fs::read(at("first")).unwrap(), b"new-byte!");
    assert!(second
        .metadata()
        .is_ok_and(|it| it.len() == 3 && it.modified().unwrap() > before));
}

#[test]
fn a_transaction_cannot_shrink_a_file_and_grow_it_again_past_the_limit_of_its_process() {
    let _mounted = Mounted::new(SMALL);
    let output = python(&format!(
        "import resource
f = os.open('file', os.O_RDWR | os.O_CREAT); os.ftruncate(f, 90000)
resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))
def cut(*sizes):
    edits = ctypes.create_string_buffer(b''.join(struct.pack('iIQQQ', f, {kind}, it, 0, 0) for it in sizes))
    fcntl.ioctl(f, {TRANSACT}, struct.pack('QQ', ctypes.addressof(edits), len(sizes)))
for sizes in (0, 50000), (50000,), (0, 10001), (0, 10000): print(fails(cut, *sizes), os.fstat(f).st_size)",
        kind = EditRequest::TRUNCATE
    ));
    assert_eq!(output, "EFBIG 90000\nNone 50000\nEFBIG 50000\nNone 10000\n");
}

#[test]
fn an_atomic_write_has_the_limits_that_statx_gives() {
    let _mounted = Mounted::new(SMALL);
    let output = python(
        "f = os.open('file', os.O_RDWR | os.O_CREAT | os.O_DIRECT); stat = ctypes.create_string_buffer(256)
ctypes.CDLL(None).statx(f, b'', 0x1000, 0x10000, stat); print(struct.unpack_from('3I', stat, 168))
write = lambda size, offset: os.pwritev(f, [b'a' * size], offset, 0x40)
print(write(512, 1024), write(65536, 65536), os.fstat(f).st_size, os.pread(f, 2, 1023))
print([fails(write, *it) for it in [(256, 0), (1536, 0), (4096, 512), (131072, 0)]])
print(fails(os.pwritev, f, [bytes(512)] * 2, 0, 0x40), fails(os.pwritev, os.open('file', os.O_RDWR), [bytes(512)], 0, 0x40))",
    );
    assert_eq!(
        output,
        "(512, 65536, 1)\n512 65536 131072 b'\\x00a'\n['EINVAL', 'EINVAL', 'EINVAL', 'EINVAL']\nEINVAL ENOTSUP\n"
    );
}

#[test]
fn each_file_of_a_batch_has_its_own_outcome() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; mkdir inner; ln -s /etc/passwd link; mkfifo pipe");
    let (directory, long) = (
        File::open("/mnt").unwrap(),
        CString::new("n".repeat(300)).unwrap(),
    );
    let large = vec![1; MAX_BATCH_ENTRY_BYTES + 1];
    let new = |name, contents| NewFile {
        name,
        mode: 0o666,
        contents,
    };
    let files = [
        new(c"one", b"first"),
        new(c"one", b""),
        new(c"inner/x", b""),
        new(&long, b""),
        new(c"large", &large),
        new(c"empty", b""),
    ];
    let errors: Vec<_> = put_files(&directory, &files)
        .into_iter()
        .map(errno)
        .collect();
    assert_eq!(
        errors,
        [
            None,
            Some(Errno::EXIST),
            Some(Errno::ACCESS),
            Some(Errno::NAMETOOLONG),
            Some(Errno::FBIG),
            None
        ]
    );
    assert_eq!(
        sh("cd /mnt; stat -c '%a %s' one empty; ls inner"),
        "644 5\n644 0\n"
    );

    let get = |name: &CStr, len| {
        let mut room = vec![0; len];
        let outcome = get_files(&directory, &mut [(name, &mut room[..])]).remove(0);
        outcome
            .map(|size| (size, room))
            .map_err(|error| Errno::from_io_error(&error).unwrap())
    };
    assert_eq!(
        [get(c"one", 6), get(c"one", 2)],
        [Ok((5, b"first\0".into())), Ok((5, b"fi".into()))]
    );
    let errors = [c"large", c"inner", c"link", c"pipe", c"../etc/passwd"]
        .map(|name| get(name, 9).unwrap_err());
    assert_eq!(
        errors,
        [
            Errno::NOENT,
            Errno::ISDIR,
            Errno::LOOP,
            Errno::INVAL,
            Errno::INVAL
        ]
    );
}

#[test]
fn files_that_are_put_are_what_single_calls_would_have_made() {
    let mounted = Mounted::new(SMALL);
    sh("cd /mnt; mkdir plain acl watched; chgrp 7 plain; chmod g+s plain; setfacl -dm u:5:r acl; echo old > plain/20");
    mounted.cycle();
    sh("[ ! -e /mnt/plain/12 ]");
    let names: Vec<_> = (0..40)
        .map(|index| CString::new(index.to_string()).unwrap())
        .collect();
    let files: Vec<_> = names
        .iter()
        .map(|name| NewFile {
            name,
            mode: 0o4666,
            contents: name.to_bytes(),
        })
        .collect();
    let put = |directory: &str| {
        let outcomes = put_files(File::open(at(directory)).unwrap(), &files);
        outcomes
            .into_iter()
            .enumerate()
            .filter_map(|(index, it)| Some((index, errno(it)?)))
            .collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            rustix::thread::set_thread_uid(rustix::fs::Uid::from_raw(1000)).unwrap();
            assert_eq!(put("acl").len(), 40);
        });
    });
    assert_eq!(
        (put("plain"), put("acl")),
        (vec![(20, Errno::EXIST)], vec![])
    );
    let facts = "cd /mnt; stat -c '%a %g' plain/* | sort -u; cat plain/{0,12,20,39}; getfacl -n acl/* | grep -c user:5";
    assert_eq!(sh(facts), "644 7\n012old\n3940\n");

    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
    inotify::add_watch(&watcher, "/mnt/watched", inotify::WatchFlags::CLOSE_WRITE).unwrap();
    assert_eq!(put("watched"), []);
    assert_eq!(rustix::io::read(&watcher, &mut [0; 4096]), Ok(40 * 32));
}

#[test]
fn a_batch_needs_the_permissions_of_its_files_and_a_writable_mount() {
    let _mounted = Mounted::new(SMALL);
    sh("cd /mnt; echo secret > secret; chmod 600 secret");
    let directory = File::open("/mnt").unwrap();
    let put = || {
        errno(
            put_files(
                &directory,
                &[NewFile {
                    name: c"new",
                    mode: 0o600,
                    contents: b"x",
                }],
            )
            .remove(0),
        )
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            rustix::thread::set_thread_uid(rustix::fs::Uid::from_raw(1000)).unwrap();
            assert_eq!(put(), Some(Errno::ACCESS));
            assert_eq!(
                errno(get_files(&directory, &mut [(c"secret", &mut [0; 9])]).remove(0)),
                Some(Errno::ACCESS)
            );
        });
    });
    sh("mount -o remount,ro /mnt");
    assert_eq!(put(), Some(Errno::ROFS));
}
