// SPDX-License-Identifier: GPL-2.0

//! Passing each request of the kernel to the served filesystem, and its outcome back.

use super::contents::is_for_writing;
use super::convert::{absent, file_kind, file_type, name, number, shown, swap_device, system_time};
use super::names::Creation;
use super::served::{Result, Served};
use super::xattrs::XattrRequest;
use super::Shared;
use crate::paths::read_link;
use fuser::{
    AccessFlags, Errno, FallocateFlags, FileHandle, FileType, FopenFlags, Generation, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, Mode, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, SecurityContext, SetAttr,
    StatxAttr, StatxMask, Whence, WriteFlags, XattrFlags,
};
use grainfs_engine::format::{BLOCK, MAX_NAME};
use grainfs_engine::{Attributes, FileKind, NewContent};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// How long the kernel may keep a name. Every change of one passes through the kernel.
const NAME_LIFE: Duration = Duration::from_secs(3600);
/// How long the kernel may keep attributes. A file's space changes behind its back, by packing.
const ATTRIBUTE_LIFE: Duration = Duration::from_secs(1);
/// Requests name their file by its inode number, so an open file needs no handle.
const NO_HANDLE: FileHandle = FileHandle(0);
/// Contents change only through the kernel, so its cache stays right, and `close` has nothing to
/// do.
const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

type Outcome<T> = std::result::Result<T, Errno>;

/// The receiver of the kernel's requests.
pub(super) struct Requests(pub(super) Arc<Shared>);

impl Requests {
    /// Runs `call` under the lock, and wakes the background thread if that has made work for it.
    fn serve<T>(&self, call: impl FnOnce(&mut Served) -> Result<T>) -> Outcome<T> {
        let mut guard = self.0.served.lock();
        let served = guard.as_mut().ok_or(Errno::ENOTCONN)?;
        let outcome = call(served).map_err(|failure| served.report(failure));
        let filesystem = &served.filesystem;
        if filesystem.wants_maintenance() || filesystem.wants_maintenance_after_read() {
            self.0.wake.notify_one();
        }
        outcome
    }

    fn make(
        &self,
        parent: INodeNo,
        new_name: Option<&OsStr>,
        new: Creation<'_>,
    ) -> Outcome<Attributes> {
        self.serve(|it| it.create(number(parent), new_name.map(name).transpose()?, new))
    }
}

fn generation(file: &Attributes) -> Generation {
    Generation(file.generation.into())
}

fn reply_empty(reply: ReplyEmpty, outcome: Outcome<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

fn reply_entry(reply: ReplyEntry, outcome: Outcome<Attributes>) {
    match outcome {
        Ok(file) => reply.entry_with_ttls(
            &ATTRIBUTE_LIFE,
            &NAME_LIFE,
            &shown(&file),
            generation(&file),
        ),
        Err(errno) => reply.error(errno),
    }
}

fn reply_created(reply: ReplyCreate, outcome: Outcome<Attributes>) {
    match outcome {
        Ok(file) => reply.created_with_ttls(
            &ATTRIBUTE_LIFE,
            &NAME_LIFE,
            &shown(&file),
            generation(&file),
            NO_HANDLE,
            OPENED,
        ),
        Err(errno) => reply.error(errno),
    }
}

fn reply_attributes(reply: ReplyAttr, outcome: Outcome<Attributes>) {
    match outcome {
        Ok(file) => reply.attr(&ATTRIBUTE_LIFE, &shown(&file)),
        Err(errno) => reply.error(errno),
    }
}

fn reply_data(reply: ReplyData, outcome: Outcome<Vec<u8>>) {
    match outcome {
        Ok(bytes) => reply.data(&bytes),
        Err(errno) => reply.error(errno),
    }
}

/// Answers with the bytes if they fit in `room`, or with their number if there is no room at all.
fn reply_xattr(reply: ReplyXattr, room: u32, outcome: Outcome<Vec<u8>>) {
    match outcome {
        Ok(bytes) if room == 0 => reply.size(bytes.len().try_into().unwrap_or(u32::MAX)),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(errno) => reply.error(errno),
    }
}

impl fuser::Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // A default ACL can take the place of the umask, so the kernel must leave that to the
        // server.
        let mut wanted = InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HAS_SYNCFS;
        // With this flag the kernel enforces ACLs, and also the modes.
        if self.serve(|it| Ok(it.options.checks_permissions)) == Ok(true) {
            wanted |= InitFlags::FUSE_POSIX_ACL;
        }
        config
            .add_capabilities(wanted & config.capabilities())
            .map_err(|refused| std::io::Error::other(format!("FUSE has refused {refused:?}")))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, text: &OsStr, reply: ReplyEntry) {
        match self
            .serve(|it| it.lookup(number(parent), name(text)?))
            .transpose()
        {
            Some(outcome) => reply_entry(reply, outcome),
            None => reply.entry(&NAME_LIFE, &absent(), Generation(0)),
        }
    }

    fn forget(&self, _: &Request, file: INodeNo, lookups: u64) {
        // A file that cannot be deleted stays an orphan, and the next mount tries again.
        _ = self.serve(|it| it.forget(number(file), lookups));
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply_attributes(
            reply,
            self.serve(|it| Ok(it.filesystem.attributes(number(file))?)),
        );
    }

    fn statx(
        &self,
        _: &Request,
        file: INodeNo,
        _: Option<FileHandle>,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        match self.serve(|it| Ok(it.filesystem.attributes(number(file))?)) {
            Ok(file) => {
                let mut extended = StatxAttr::from(shown(&file));
                extended.btime = Some(system_time(file.born));
                reply.statx(&ATTRIBUTE_LIFE, &extended)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn setattr(
        &self,
        _: &Request,
        file: INodeNo,
        wanted: SetAttr,
        _: Option<FileHandle>,
        _: bool,
        reply: ReplyAttr,
    ) {
        reply_attributes(reply, self.serve(|it| it.change(number(file), &wanted)));
    }

    fn access(&self, _: &Request, file: INodeNo, wanted: AccessFlags, reply: ReplyEmpty) {
        reply_empty(
            reply,
            self.serve(|it| it.check_access(number(file), wanted)),
        );
    }

    fn readlink(&self, _: &Request, file: INodeNo, reply: ReplyData) {
        reply_data(
            reply,
            self.serve(|it| Ok(read_link(&it.filesystem, number(file))?)),
        );
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        umask: Mode,
        device: u32,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let content = match file_kind(kind) {
            FileKind::Regular => NewContent::Regular,
            kind => NewContent::Special {
                kind,
                device: swap_device(device),
            },
        };
        let new = Creation::new(content, mode, umask, owner);
        reply_entry(reply, self.make(parent, Some(name), new));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let new = Creation::new(NewContent::Directory, mode, umask, owner);
        reply_entry(reply, self.make(parent, Some(name), new));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        let content = NewContent::Symlink(target.as_os_str().as_bytes());
        let new = Creation::new(
            content,
            Mode::from_bits_truncate(0o777),
            Mode::empty(),
            owner,
        );
        reply_entry(reply, self.make(parent, Some(name), new));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        _: OpenFlags,
        _: bool,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        let new = Creation::new(NewContent::Regular, mode, umask, owner);
        reply_created(reply, self.make(parent, Some(name), new));
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: Mode,
        umask: Mode,
        _: OpenFlags,
        _: bool,
        owner: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyCreate,
    ) {
        let new = Creation::new(NewContent::Regular, mode, umask, owner);
        // The kernel takes the one link of a new file away itself, and warns if there is none.
        let made = self
            .make(parent, None, new)
            .map(|file| Attributes { links: 1, ..file });
        reply_created(reply, made);
    }

    fn link(&self, _: &Request, file: INodeNo, parent: INodeNo, text: &OsStr, reply: ReplyEntry) {
        reply_entry(
            reply,
            self.serve(|it| it.link(number(file), number(parent), name(text)?)),
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, text: &OsStr, reply: ReplyEmpty) {
        reply_empty(
            reply,
            self.serve(|it| it.remove(number(parent), name(text)?, false)),
        );
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, text: &OsStr, reply: ReplyEmpty) {
        reply_empty(
            reply,
            self.serve(|it| it.remove(number(parent), name(text)?, true)),
        );
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let rename = |it: &mut Served| {
            it.rename((number(from), name(old)?), (number(to), name(new)?), flags)
        };
        reply_empty(reply, self.serve(rename));
    }

    fn open(&self, _: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.serve(|it| it.open(number(file), flags)) {
            Ok(()) => reply.opened(NO_HANDLE, OPENED),
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply_data(
            reply,
            self.serve(|it| it.read(number(file), offset, len as usize)),
        );
    }

    fn write(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        opened: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_of_mapping = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        match self.serve(|it| it.write(number(file), offset, bytes, opened)) {
            // The kernel does not check how much of a mapped page was written, so that is an error.
            Ok(len) if len < bytes.len() && is_of_mapping => reply.error(Errno::ENOSPC),
            Ok(len) => reply.written(len as u32),
            Err(errno) => reply.error(errno),
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn release(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        flags: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        match is_for_writing(flags) {
            true => reply_empty(reply, self.serve(|it| it.writer_closed(number(file)))),
            false => reply.ok(),
        }
    }

    fn fallocate(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        flags: FallocateFlags,
        reply: ReplyEmpty,
    ) {
        reply_empty(
            reply,
            self.serve(|it| it.fallocate(number(file), offset, len, flags)),
        );
    }

    fn lseek(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        match self.serve(|it| it.seek(number(file), offset, whence)) {
            Ok(found) => reply.offset(found),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        from: u64,
        mut reply: ReplyDirectory,
    ) {
        let outcome = self.serve(|it| {
            it.list(number(directory), from, |line| {
                let (file, name) = (INodeNo(line.file.0), OsStr::from_bytes(line.name));
                let is_full = reply.add(file, line.next, file_type(line.kind), name);
                !is_full
            })
        });
        match outcome {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply_empty(reply, self.serve(|it| it.sync()));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply_empty(reply, self.serve(|it| it.sync()));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        reply_empty(reply, self.serve(|it| it.sync()));
    }

    fn statfs(&self, _: &Request, file: INodeNo, reply: ReplyStatfs) {
        match self.serve(|it| Ok(it.filesystem.statistics(number(file))?)) {
            Ok(it) => reply.statfs(
                it.total / BLOCK,
                it.free / BLOCK,
                it.available / BLOCK,
                it.inodes + it.free_inodes,
                it.free_inodes,
                BLOCK as u32,
                MAX_NAME as u32,
                BLOCK as u32,
            ),
            Err(errno) => reply.error(errno),
        }
    }

    fn getxattr(&self, _: &Request, file: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        reply_xattr(
            reply,
            room,
            self.serve(|it| it.xattr(number(file), name.as_bytes())),
        );
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        reply_xattr(
            reply,
            room,
            self.serve(|it| it.xattr_names(number(file), request.uid())),
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
        _: u32,
        clears_set_group_id: bool,
        reply: ReplyEmpty,
    ) {
        let request = XattrRequest {
            name: name.as_bytes(),
            value: Some(value),
            exists: (!flags.is_empty()).then(|| flags.contains(XattrFlags::XATTR_REPLACE)),
            clears_set_group_id,
            caller: request.uid(),
        };
        reply_empty(reply, self.serve(|it| it.set_xattr(number(file), &request)));
    }

    fn removexattr(&self, request: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let request = XattrRequest {
            name: name.as_bytes(),
            value: None,
            exists: Some(true),
            clears_set_group_id: false,
            caller: request.uid(),
        };
        reply_empty(reply, self.serve(|it| it.set_xattr(number(file), &request)));
    }

    fn ioctl(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        match self.serve(|it| it.ioctl(request.uid(), number(file), command, input)) {
            Ok(output) => reply.ioctl(0, &output[..output.len().min(room as usize)]),
            Err(errno) => reply.error(errno),
        }
    }
}
