# shellcheck shell=bash
# Prints the warnings of mkfs for extended attributes that Linux refuses.

archive a.tar "
def xattr(name, value='v'): return {'SCHILY.xattr.' + name: value, 'SCHILY.xattr.user.kept': 'yes'}
for name in 'abc': add(name, pax_headers=xattr('com.apple.provenance'))
add('link', type=t.SYMTYPE, linkname='a', pax_headers={'SCHILY.xattr.user.note': 'v'})
add('large', pax_headers=xattr('user.large', 'v' * 70000))
add('acl', pax_headers=xattr('system.posix_acl_access'))
add('capability', pax_headers=xattr('security.capability'))
add('bsd', pax_headers={'LIBARCHIVE.xattr.user.only': 'dg', 'SCHILY.acl.ace': 'owner@:r::allow'})"
like_gnu_tar a.tar
