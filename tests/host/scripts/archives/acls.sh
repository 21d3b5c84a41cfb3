# shellcheck shell=bash
# Archives `tree` with ACLs in each way, and prints the warning for an ACL of an unknown user.
# shellcheck disable=SC2086 # The options are meant to be split into words.

setfacl -m u:1234:rw,u:root:rwx,g:daemon:r,m::r tree/empty; setfacl -m d:u::rwx tree/d/e; setfacl -m d:g:9:r tree/d
for options in --acls '--acls --xattrs' '--acls --mode=777'; do
    tar $options -cf a.tar -C tree .; like_gnu_tar a.tar; diff <(getfacl -c tree/{empty,d}) <(getfacl -c got/{empty,d})
done
archive b.tar "add('f', pax_headers={'SCHILY.acl.access': 'u::rwx,u:no-such-user:r,g::rx,m::rx,o::rx'})"
like_gnu_tar b.tar
