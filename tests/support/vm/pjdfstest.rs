// SPDX-License-Identifier: GPL-2.0

//! Running pjdfstest on `/mnt`.

pub const PJDFSTEST: &str = r#"for user in tests:3001 pjdfstest:3002; do
    echo "${user%:*}:x:${user#*:}:${user#*:}::/:/bin/sh" >> /etc/passwd; echo "${user%:*}:x:${user#*:}:" >> /etc/group
done
cat > /tmp/config.toml <<END
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
secondary_fs = "/tmp"
[settings]
naptime = 0.02
allow_remount = false
[dummy_auth]
entries = [["nobody", "nogroup"], ["tests", "tests"], ["pjdfstest", "pjdfstest"]]
END
cp /share/pjdfstest /usr/local/bin/; pjdfstest -c /tmp/config.toml -p /mnt"#;

#[track_caller]
pub fn assert_no_failure(output: &str, runs: usize) {
    let summaries: Vec<&str> = output
        .lines()
        .filter(|line| line.starts_with("Summary"))
        .collect();
    println!("{summaries:#?}");
    let is_clean = |summary: &&str| summary.contains(" 0 failed") && !summary.contains(" 0 passed");
    assert!(
        summaries.len() == runs && summaries.iter().all(is_clean),
        "{output}"
    );
}
