# shellcheck shell=bash
# Adds the users that pjdfstest needs, and runs it on /mnt.

for user in tests:3001 pjdfstest:3002; do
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
cp /share/pjdfstest /usr/local/bin/; pjdfstest -c /tmp/config.toml -p /mnt
