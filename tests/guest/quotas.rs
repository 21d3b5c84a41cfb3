// SPDX-License-Identifier: GPL-2.0

//! Quotas and the reserve for root, through the quota tools and system calls.

use crate::machine::{errno, failure, python, sh, Mounted, AS_USER, SMALL};
use grainfs::{put_files, NewFile, Transaction};
use rustix::io::Errno;
use std::fs::File;

/// A filesystem that anyone can write to, with all three kinds of quota enforced.
fn with_quotas() -> Mounted {
    sh(&format!("mkfs.grainfs -qf {SMALL}"));
    let mounted = Mounted::with_options(SMALL, "usrquota,grpquota,prjquota".into());
    sh("chmod 777 /mnt");
    mounted
}

/// The columns of `repquota` for `id`, of the `kind` that is `u` or `g`.
fn report(kind: char, id: u32) -> String {
    sh(&format!(
        "repquota -n{kind} /mnt | awk '$1 == \"#{id}\" {{ $1 = \"\"; print }}'"
    ))
    .trim()
    .to_owned()
}

#[test]
fn the_quota_tools_set_and_show_limits_that_outlive_a_mount() {
    let mounted = with_quotas();
    sh(&format!(
        "setquota -u 1000 8 64 0 10 /mnt; setquota -t 7200 3600 /mnt; setquota -g 1001 0 1M 5 0 /mnt
        EDITOR='sed -i s/64/32/' edquota -u -f /mnt 1000; edquota -u -p 1000 -f /mnt 1002
        {AS_USER} dd if=/dev/zero of=/mnt/file bs=4K count=3 status=none"
    ));
    mounted.cycle();
    let user = report('u', 1000);
    assert!(
        ["02:00", "01:59"]
            .iter()
            .any(|left| user == format!("+- 12 8 32 {left} 1 0 10")),
        "{user}"
    );
    assert_eq!(report('g', 1001), "-- 12 0 1024 1 5 0");
    assert_eq!(
        sh("repquota -nvu /mnt | awk '$1 == \"#1002\" { print $5 }'"),
        "32\n"
    );
    let fill = format!("{AS_USER} dd if=/dev/zero of=/mnt/file bs=1M count=1");
    assert!(failure(&fill).contains("Disk quota exceeded"));
    assert_eq!(sh("stat -c %s /mnt/file"), "32768\n");
    assert!(failure(&format!("{AS_USER} setquota -u 1000 0 0 0 0 /mnt")).contains("not permitted"));
    sh(&format!(
        "quotaoff -u /mnt; {fill}; quotaon -u /mnt; fails {fill}"
    ));
}

#[test]
fn quotas_are_turned_on_for_a_mounted_filesystem_and_then_always_counted() {
    let mounted = Mounted::new(SMALL);
    sh("head -c 750 /dev/zero > /mnt/old; chown 1000 /mnt/old; mount -o remount,usrquota /mnt");
    assert_eq!(report('u', 1000), "-- 1 0 0 1 0 0");
    mounted.cycle();
    sh("cp -p /mnt/old /mnt/new; mount -o remount,usrquota /mnt; mount -o remount,noatime /mnt");
    assert_eq!(report('u', 1000), "-- 2 0 0 2 0 0");
}

#[test]
fn a_user_at_the_limit_gets_edquot_from_each_kind_of_call_and_can_delete() {
    let _mounted = with_quotas();
    sh(&format!(
        "cd /mnt; {AS_USER} sh -c 'head -c 8K /dev/zero > file; truncate -s 1M file'
        setquota -u 1000 0 8 0 1 /mnt"
    ));
    let outcomes = python(
        "import signal
os.setgid(1001); os.setuid(1000)
file, direct, RWF_ATOMIC = os.open('file', os.O_RDWR), os.open('file', os.O_RDWR | os.O_DIRECT), 0x40
print(fails(os.pwrite, file, b'x', 8192), fails(os.posix_fallocate, file, 8192, 4096))
print(fails(os.pwritev, direct, [b'x' * 4096], 8192, RWF_ATOMIC), fails(os.setxattr, file, 'user.note', b'x' * 99))
print(fails(os.mkdir, 'new'), fails(os.symlink, 'file', 'new'), fails(os.open, '.', os.O_TMPFILE | os.O_RDWR))
view = mmap.mmap(file, 1 << 20); view[0] = 1; assert view[8192] == 0
if os.fork() == 0: view[8192] = 1; os._exit(0)
print(signal.Signals(os.WTERMSIG(os.wait()[1])).name)
view.close(); os.close(file); os.close(direct); os.unlink('file'); os.mkdir('new')",
    );
    assert_eq!(
        outcomes,
        "EDQUOT EDQUOT\nEDQUOT EDQUOT\nEDQUOT EDQUOT EDQUOT\nSIGBUS\n"
    );
}

#[test]
fn a_batch_and_a_transaction_keep_to_the_limits() {
    let _mounted = with_quotas();
    sh("setquota -u 1000 0 2 0 0 /mnt");
    // Only this thread becomes the user.
    let as_user = || {
        rustix::thread::set_thread_uid(rustix::fs::Uid::from_raw(1000)).unwrap();
        let contents = &[1; 1024];
        let files = [c"a", c"b", c"c"].map(|name| NewFile {
            name,
            mode: 0o644,
            contents,
        });
        let outcomes = put_files(File::open("/mnt").unwrap(), &files);
        let errors = Vec::from_iter(outcomes.into_iter().map(errno));
        assert_eq!(errors, [None, None, Some(Errno::DQUOT)]);
        let [a, b] = ["/mnt/a", "/mnt/b"].map(|it| File::options().write(true).open(it).unwrap());
        let outcome = Transaction::new()
            .write(&a, 0, b"new")
            .write(&b, 1024, &[2; 100])
            .commit();
        assert_eq!(errno(outcome), Some(Errno::DQUOT));
        assert_eq!(std::fs::read("/mnt/a").unwrap(), contents);
    };
    std::thread::spawn(as_user).join().unwrap();
}

#[test]
fn a_project_limits_a_tree_and_is_what_df_shows_there() {
    let mounted = with_quotas();
    sh("cd /mnt; mkdir -m 777 site; chattr -p 7 +P site; xfs_quota -xf -c 'limit -p bhard=64k 7' /mnt");
    mounted.cycle();
    let fill = format!("{AS_USER} dd if=/dev/zero of=/mnt/site/file bs=4K count=99");
    assert!(failure(&fill).contains("Disk quota exceeded"));
    assert_eq!(sh("lsattr -p /mnt/site/file | awk '{ print $1 }'"), "7\n");
    assert_eq!(
        sh("echo $(df -k --output=size,used /mnt/site | tail -1)"),
        "64 64\n"
    );
    assert!(failure("touch /mnt/other; ln /mnt/other /mnt/site").contains("cross-device"));
    // mv copies instead.
    sh("mv /mnt/other /mnt/site");
    assert_eq!(sh("lsattr -p /mnt/site/other | awk '{ print $1 }'"), "7\n");
}

#[test]
fn root_writes_a_log_when_a_user_has_filled_the_device() {
    let _mounted = Mounted::new(SMALL);
    sh("chmod 777 /mnt; grainfs tune --reserve 512K /mnt");
    let fill = format!("{AS_USER} dd if=/dev/zero of=/mnt/hog bs=64K");
    assert!(failure(&fill).contains("No space left"));
    sh("head -c 480K /dev/zero > /mnt/log; rm /mnt/hog");
}
