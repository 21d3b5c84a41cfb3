// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, ACLs and file capabilities.

use crate::machine::{failure, python, sh, Mounted, AS_USER, LARGE};

#[test]
fn attributes_give_the_errors_of_ext4_and_survive_a_remount() {
    let mounted = Mounted::new(LARGE);
    python(
        "open('f', 'w')
for name, size in (('user.empty', 0), ('trusted.t', 5), ('security.s', 65536), ('user.' + 'n' * 250, 9)):
    os.setxattr('f', name, b'v' * size, os.XATTR_CREATE)
assert fails(os.setxattr, 'f', 'user.empty', b'', os.XATTR_CREATE) == 'EEXIST'
assert fails(os.setxattr, 'f', 'user.none', b'', os.XATTR_REPLACE) == 'ENODATA'
assert fails(os.setxattr, 'f', 'user.large', b'v' * 65537) == 'E2BIG'
assert fails(os.setxattr, 'f', 'user.' + 'n' * 251, b'') == 'ERANGE'
assert fails(os.setxattr, 'f', 'other.name', b'') == 'ENOTSUP'
assert fails(os.removexattr, 'f', 'user.none') == fails(os.getxattr, 'f', 'user.none') == 'ENODATA'",
    );
    mounted.cycle();
    python(
        "assert sorted(len(os.getxattr('f', name)) for name in os.listxattr('f')) == [0, 5, 9, 65536]
os.setuid(1000)
assert 'trusted.t' not in os.listxattr('f') and fails(os.getxattr, 'f', 'trusted.t') == 'ENODATA'
assert fails(os.setxattr, 'f', 'user.mine', b'') == 'EACCES' and fails(os.setxattr, 'f', 'security.s', b'') == 'EPERM'",
    );
}

#[test]
fn acls_are_inherited_enforced_and_follow_the_mode() {
    let mounted = Mounted::new(LARGE);
    sh("cd /mnt; mkdir d; setfacl -dm u:1000:rw,o::- d; echo secret > d/f; mkdir d/sub");
    mounted.cycle();
    assert_eq!(
        sh(&format!(
            "{AS_USER} cat /mnt/d/f; getfacl -cdp /mnt/d/sub | grep 1000"
        )),
        "secret\nuser:1000:rw-\n"
    );
    sh("chmod g-rw /mnt/d/f");
    mounted.cycle();
    assert!(failure(&format!("{AS_USER} cat /mnt/d/f")).contains("Permission denied"));
}

#[test]
fn a_file_capability_works_until_the_file_is_changed() {
    let mounted = Mounted::new(LARGE);
    sh("cd /mnt; cp /usr/bin/cat .; chmod 777 cat; setcap cap_dac_read_search=ep cat; echo secret > f; chmod 0 f");
    mounted.cycle();
    assert_eq!(
        sh(&format!(
            "{AS_USER} /mnt/cat /mnt/f; {AS_USER} sh -c 'echo >> /mnt/cat'; getcap /mnt/cat"
        )),
        "secret\n"
    );
}

#[test]
fn an_idmapped_mount_stores_the_mapped_owner() {
    let _mounted = Mounted::new(LARGE);
    let script = format!(
        "mkdir /tmp/mapped; chmod 777 /mnt; mount --bind -o X-mount.idmap='u:5000:1000:1 g:6000:1001:1 b:0:0:1' /mnt /tmp/mapped
        {AS_USER} touch /tmp/mapped/f; stat -c %u:%g /tmp/mapped/f /mnt/f; umount /tmp/mapped; rmdir /tmp/mapped"
    );
    assert_eq!(sh(&script), "1000:1001\n5000:6000\n");
}
