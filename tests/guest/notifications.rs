// SPDX-License-Identifier: GPL-2.0

//! The events that watchers get from grainfs's own ioctls.

use crate::machine::{python, sh, Mounted, SMALL};
use grainfs_engine::ioctl::PUT_FILES;
use rustix::fs::inotify;

#[test]
fn a_listener_of_fanotify_gets_each_file_that_is_put_open_and_whole() {
    let _mounted = Mounted::new(SMALL);
    let output = python(&format!(
        "libc, CLOSE_WRITE, ADD_MOUNT, NONBLOCK = ctypes.CDLL(None), 8, 0x11, 2
listener = libc.fanotify_init(NONBLOCK, os.O_RDONLY)
assert libc.fanotify_mark(listener, ADD_MOUNT, ctypes.c_uint64(CLOSE_WRITE), -1, b'/mnt') == 0
names = [ctypes.create_string_buffer(name) for name in (b'one', b'two')]
entries = ctypes.create_string_buffer(b''.join(struct.pack('QQIIq', *[ctypes.addressof(it)] * 2, 3, 0o644, 0) for it in names))
fcntl.ioctl(os.open('.', 0), {PUT_FILES}, struct.pack('QQ', ctypes.addressof(entries), 2))
for *_, file, _ in struct.iter_unpack('IBBHQii', os.read(listener, 4096)):
    print(os.readlink(f'/proc/self/fd/{{file}}'), os.read(file, 9))"
    ));
    assert_eq!(output, "/mnt/one b'one'\n/mnt/two b'two'\n");
}

#[test]
fn each_way_to_change_a_policy_is_a_change_of_attributes() {
    let _mounted = Mounted::new(SMALL);
    sh("touch /mnt/file");
    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
    inotify::add_watch(&watcher, "/mnt/file", inotify::WatchFlags::ATTRIB).unwrap();
    for change in [
        "grainfs policy set /mnt/file protect=parity",
        "setfattr -n user.grainfs.policy -v placement=hot /mnt/file",
        "chattr +c /mnt/file",
    ] {
        sh(change);
        assert_eq!(
            rustix::io::read(&watcher, &mut [0; 4096]),
            Ok(16),
            "{change}"
        );
    }
}
