# shellcheck shell=bash
# Makes `image` under fakeroot, from a tree with pretended owners, modes, devices and attributes.
# shellcheck disable=SC2046 # The values that are not quoted have no spaces or wildcards.

mkdir tree; echo x > tree/su; setfattr -n user.real -v 1 tree/su
# Without this, root's fakeroot would also make the changes for real.
FAKEROOTDONTTRYCHOWN=1 fakeroot sh -ec 'cd tree
    chown 3:4 .; chown 0:42 su; chmod 4755 su; setfattr -n security.note -v 2 su
    mknod null c 1 3; mknod disk b 259 300; ln null again; chown 5:6 null
    ln -s su link; chown -h 7:8 link; setfattr -hn trusted.note -v 3 link
    mkdir closed; touch closed/secret; chmod 0 closed/secret closed
    mkfs.grainfs -qd . ../image 4M'
test -f tree/null; test $(stat -c %g tree/su) != 42
