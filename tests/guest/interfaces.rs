// SPDX-License-Identifier: GPL-2.0

//! Unnamed files, flags, handles, leases and the ioctls of the whole filesystem.

use crate::machine::{failure, python, sh, take_log, Mounted, AS_USER, LARGE};

#[test]
fn an_unnamed_file_lasts_only_if_it_is_linked() {
    let mounted = Mounted::new(LARGE);
    python(
        "kept, lost = (os.open('.', os.O_TMPFILE | os.O_RDWR | os.O_DIRECT) for _ in range(2))
for fd in (kept, lost): os.write(fd, b'bytes')
assert os.fstat(kept).st_nlink == 0
assert ctypes.CDLL(None).linkat(kept, b'', -100, b'name', 0x1000) == 0",
    );
    mounted.cycle();
    assert_eq!(
        sh("cd /mnt; stat -c '%n %h %s' *; df --output=iused . | tail -1 | xargs"),
        "name 1 5\n2\n"
    );
}

#[test]
fn a_rename_can_leave_a_whiteout() {
    let mounted = Mounted::new(LARGE);
    python(
        "open('old', 'w'); assert ctypes.CDLL(None).renameat2(-100, b'old', -100, b'new', 4) == 0",
    );
    mounted.cycle();
    assert_eq!(
        sh("cd /mnt; stat -c '%F %t:%T' new old"),
        "regular empty file 0:0\ncharacter special file 0:0\n"
    );
}

#[test]
fn flags_are_enforced_inherited_and_kept() {
    let mounted = Mounted::new(LARGE);
    sh("cd /mnt; touch fixed log; chown 1000 log; mkdir d; chattr +i fixed; chattr +a log; chattr +Ad d; touch d/f");
    mounted.cycle();
    assert_eq!(
        sh("cd /mnt; echo more >> log; lsattr fixed log d/f | tr -d -"),
        "i fixed\na log\ndA d/f\n"
    );
    for refused in [
        "echo >> fixed",
        "rm fixed",
        "ln fixed other",
        "echo > log",
        &format!("{AS_USER} chattr -a log"),
    ] {
        assert!(
            failure(&format!("cd /mnt; {refused}")).contains("not permitted"),
            "{refused}"
        );
    }
    assert!(failure("chattr +j /mnt/d/f").contains("not supported"));
    // Immutable, and DAX.
    assert_eq!(
        sh("xfs_io -r -c 'statx -r' /mnt/fixed | grep 'attributes ='"),
        "stat.attributes = 0x200010\n"
    );
}

#[test]
fn a_handle_outlives_a_move_of_its_inode_and_a_remount_but_not_its_file() {
    let mounted = Mounted::new(LARGE);
    let prelude = "libc = ctypes.CDLL(None, use_errno=True)
def opened(name):
    fd = libc.open_by_handle_at(os.open('.', os.O_RDONLY), open('/tmp/' + name, 'rb').read(), 0)
    return os.readlink(f'/proc/self/fd/{fd}') if name == 'sub' else os.read(fd, 9) if fd >= 0 else errno.errorcode[ctypes.get_errno()]\n";
    python(&format!(
        "{prelude}os.makedirs('d/sub')
for index in range(500): open(f'd/{{index}}', 'w').write(str(index))
for name in ('100', '200', '300', '301', 'sub'):
    handle = ctypes.create_string_buffer(struct.pack('I', 64), 72)
    assert libc.name_to_handle_at(-100, b'd/' + name.encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0
    open('/tmp/' + name, 'wb').write(handle.raw)
for index in range(500): index % 100 and os.unlink(f'd/{{index}}')"
    ));
    assert_ne!(sh("grainfs compact /mnt >&2; cat /sys/fs/grainfs/pmem0/inodes_moved; cd /mnt; touch $(seq 500)"), "0\n");
    mounted.cycle();
    python(&format!("{prelude}assert [opened(name) for name in ('100', '200', '300', '301', 'sub')] == [b'100', b'200', b'300', 'ESTALE', '/mnt/d/sub']"));
}

#[test]
fn locks_and_leases_work() {
    let _mounted = Mounted::new(LARGE);
    python(
        "fd = os.open('f', os.O_RDONLY | os.O_CREAT)
fcntl.flock(fd, fcntl.LOCK_EX)
assert fails(fcntl.flock, os.open('f', os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB) == 'EAGAIN'
fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
assert fcntl.fcntl(fd, fcntl.F_GETLEASE) == fcntl.F_RDLCK",
    );
}

#[test]
fn the_label_changes_only_for_root_and_survives_a_remount() {
    let mounted = Mounted::new(LARGE);
    assert!(
        failure(&format!("{AS_USER} xfs_io -r -c 'label -s mine' /mnt")).contains("not permitted")
    );
    assert!(
        failure(&format!("xfs_io -c 'label -s {}' /mnt", "l".repeat(65)))
            .contains("Invalid argument")
    );
    sh("xfs_io -c 'label -s new' /mnt");
    mounted.cycle();
    assert_eq!(sh("xfs_io -c label /mnt"), "label = \"new\"\n");
}

#[test]
fn a_frozen_filesystem_holds_writers_back_and_is_clean() {
    let _mounted = Mounted::new(LARGE);
    let script = format!("fsfreeze -f /mnt; touch /mnt/f & sleep 0.3; ls /mnt; fsck.grainfs -n {LARGE} >&2; fsfreeze -u /mnt; wait; echo then; ls /mnt");
    assert_eq!(sh(&script), "then\nf\n");
}

#[test]
fn a_filesystem_that_is_shut_down_gives_eio_and_keeps_what_it_had() {
    let mounted = Mounted::new(LARGE);
    sh("echo kept > /mnt/f");
    assert!(failure(&format!("{AS_USER} xfs_io -rx -c shutdown /mnt/f")).contains("not permitted"));
    sh("xfs_io -x -c shutdown /mnt");
    for refused in ["cat f", "touch g", "rm f"] {
        assert!(
            failure(&format!("cd /mnt; {refused}")).contains("Input/output error"),
            "{refused}"
        );
    }
    assert_eq!(take_log(), ["grainfs (pmem0): shut down on request"]);
    mounted.cycle();
    assert_eq!(sh("cat /mnt/*"), "kept\n");
}
