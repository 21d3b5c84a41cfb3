// SPDX-License-Identifier: GPL-2.0

//! Making the files of a new filesystem, wherever they come from.

use super::sharing::Written;
use super::totals::{Totals, Unread};
use super::warnings::Warnings;
use super::xattrs::stored_value;
use crate::acl::{self, Acl};
use crate::dedupe::{Class, Index, Place, DEFAULT_MEMORY};
use crate::host;
use crate::text::escaped;
use crate::train::Samples;
use anyhow::Context;
use grainfs_engine::format::{Flags, BLOCK};
use grainfs_engine::platform::Platform;
use grainfs_engine::{
    Changes, Error, FileKind, FileOffset, Filesystem, InodeNo, Link, Name, NewContent, NewFile,
    Timestamp, XattrChange, XattrName,
};
use std::cell::RefCell;

type Result<T = (), E = Error> = std::result::Result<T, E>;

/// The most bytes of a file that are copied at once. This is the size of the largest large block,
/// so that a piece never splits such a block.
pub(super) const PIECE: u64 = 2 << 20;

/// The source of the current time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    /// The machine's clock.
    Real,
    /// A fixed time, for a reproducible image. No file in the image is newer.
    Fixed(Timestamp),
}

impl Clock {
    /// Returns a fixed clock if `SOURCE_DATE_EPOCH` is set, and the machine's clock otherwise.
    pub fn from_environment() -> anyhow::Result<Self> {
        let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty())
        else {
            return Ok(Self::Real);
        };
        let seconds = text.to_str().and_then(|text| text.parse().ok());
        seconds
            .filter(|seconds| (0..=Timestamp::MAX_SECONDS).contains(seconds))
            .map(|seconds| Self::Fixed(Timestamp::new(seconds, 0)))
            .context("SOURCE_DATE_EPOCH must be whole seconds since 1970, as \"date +%s\" prints")
    }

    /// Returns the current time by this clock.
    pub fn now(self) -> Timestamp {
        match self {
            Self::Real => host::now(),
            Self::Fixed(time) => time,
        }
    }
}

/// The user and the group that own a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    /// The number of the user.
    pub uid: u32,
    /// The number of the group.
    pub gid: u32,
}

impl Owner {
    /// Reads `UID:GID`. Names are not taken, because an image is mostly for another machine.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        // To chown, the highest number means "no change", so it names nobody.
        let number = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
        let numbers = text
            .split_once(':')
            .and_then(|(uid, gid)| number(uid).zip(number(gid)));
        let (uid, gid) = numbers.ok_or("give two numbers as UID:GID, such as 0:0")?;
        Ok(Self { uid, gid })
    }
}

/// What the copies get from the command, and not from their source.
#[derive(Clone, Copy, Debug)]
pub struct Stamps {
    /// The time at which they are made.
    pub clock: Clock,
    /// The owner of all of them, in place of each file's own.
    pub owner: Option<Owner>,
    /// Whether they share the contents that they have in common.
    pub dedupe: bool,
}

impl From<Clock> for Stamps {
    fn from(clock: Clock) -> Self {
        Self {
            clock,
            owner: None,
            dedupe: false,
        }
    }
}

/// A time in the source, which can lie outside the range of a [`Timestamp`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

/// What a copy keeps of an inode.
#[derive(Clone, Copy)]
pub(super) struct Metadata {
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub accessed: Time,
    pub modified: Time,
    pub flags: Flags,
}

/// Describes a new device node, pipe or socket. Fails if Linux cannot represent the device number.
pub(super) fn special(
    kind: FileKind,
    major: u32,
    minor: u32,
) -> anyhow::Result<NewContent<'static>> {
    anyhow::ensure!(
        major < 1 << 12 && minor < 1 << 20,
        "Linux has no device {major}:{minor}"
    );
    Ok(NewContent::Special {
        kind,
        device: major << 20 | minor,
    })
}

/// Makes files through the engine, and applies the rules that the kernel would.
pub(super) struct Builder<'a, P: Platform> {
    pub filesystem: &'a Filesystem<P>,
    pub clock: Clock,
    owner: Option<Owner>,
    /// Whether the files are only being measured. Contents that are not stored in chunks then get
    /// their space, but are left out.
    pub is_measuring: bool,
    pub totals: Totals,
    pub warnings: Warnings,
    /// Takes the first bytes of the files, if a dictionary is to be trained on them.
    pub samples: Option<&'a RefCell<Samples<InodeNo>>>,
    /// The contents that have been written, if equal ones are to share them.
    index: Option<RefCell<Index>>,
}

impl<'a, P: Platform> Builder<'a, P> {
    pub fn new(
        filesystem: &'a Filesystem<P>,
        Stamps {
            clock,
            owner,
            dedupe,
        }: Stamps,
    ) -> Self {
        Self {
            filesystem,
            clock,
            owner,
            is_measuring: false,
            totals: Totals::default(),
            warnings: Warnings::default(),
            samples: None,
            index: dedupe.then(|| Index::new(DEFAULT_MEMORY).into()),
        }
    }

    pub fn for_measuring(
        filesystem: &'a Filesystem<P>,
        stamps: Stamps,
        samples: Option<&'a RefCell<Samples<InodeNo>>>,
    ) -> Self {
        Self {
            is_measuring: true,
            samples,
            ..Self::new(filesystem, stamps)
        }
    }

    /// Whether the bytes of `file` are left out, so that only their number matters.
    pub fn leaves_out_bytes(&self, file: InodeNo) -> Result<bool> {
        Ok(self.is_measuring && self.index.is_none() && !self.filesystem.attributes(file)?.chunked)
    }

    /// Creates a file, which belongs to the owner of all files, or else to root, until
    /// [`Self::set_metadata`] is called.
    pub fn create(
        &self,
        directory: InodeNo,
        name: Name<'_>,
        content: NewContent<'_>,
    ) -> Result<InodeNo> {
        let Owner { uid, gid } = self.owner.unwrap_or_default();
        let new = NewFile {
            content,
            permissions: 0o755,
            uid,
            gid,
            xattrs: &[],
        };
        Ok(self
            .filesystem
            .create(directory, name, &new, self.clock.now())?
            .file
            .number)
    }

    pub fn link(&self, directory: InodeNo, name: Name<'_>, file: InodeNo) -> Result {
        self.filesystem
            .link(
                Link {
                    directory,
                    name,
                    file,
                },
                self.clock.now(),
            )
            .map(drop)
    }

    /// Gives `file` an extended attribute, or warns that a file of its `kind` cannot have it.
    pub fn set_xattr(
        &mut self,
        file: InodeNo,
        kind: FileKind,
        name: &[u8],
        value: &[u8],
    ) -> Result {
        match stored_value(kind, name, value) {
            Ok(Some(value)) => return self.store_xattr(file, name, &value),
            Ok(None) => {}
            Err(cause) => {
                let name = escaped(&name[..name.len().min(256)]);
                self.warnings
                    .add(format!("left out the extended attribute {name}: {cause}"));
            }
        }
        Ok(())
    }

    fn store_xattr(&self, file: InodeNo, name: &[u8], value: &[u8]) -> Result {
        let change = XattrChange {
            name: XattrName::new(name)?,
            value: Some(value),
            exists: None,
        };
        self.filesystem
            .set_xattr(file, change, &Changes::default())
            .map(drop)
    }

    /// Writes `bytes` into a hole at the end of `file`.
    pub fn write(&self, file: InodeNo, offset: u64, bytes: &[u8]) -> Result {
        if let Some(samples) = self.samples.filter(|_| offset == 0) {
            samples.borrow_mut().offer_bytes(file, bytes);
        }
        let Some(index) = &self.index else {
            return self.write_unshared(file, offset, bytes);
        };
        let class = Class {
            filesystem: 0,
            policy: self.filesystem.attributes(file)?.policy,
        };
        let (target, start) = (
            &mut Written {
                builder: self,
                file,
            },
            Place {
                file: file.0,
                offset,
            },
        );
        index.borrow_mut().scan(target, (class, start), bytes)
    }

    /// Stores `bytes` in a hole. With a fixed clock, blocks of zeros stay holes, because the holes
    /// of a source file depend on the filesystem that it is kept on.
    pub fn write_unshared(&self, file: InodeNo, offset: u64, bytes: &[u8]) -> Result {
        if self.clock == Clock::Real {
            return self.write_all(file, offset, bytes);
        }
        let is_zero = |block: &[u8]| block.iter().all(|&byte| byte == 0);
        let blocks: Vec<bool> = bytes.chunks(BLOCK as usize).map(is_zero).collect();
        let mut start = 0;
        for alike in blocks.chunk_by(|one, other| one == other) {
            let end = bytes.len().min(start + alike.len() * BLOCK as usize);
            if !alike[0] {
                self.write_all(file, offset + start as u64, &bytes[start..end])?;
            }
            start = end;
        }
        Ok(())
    }

    fn write_all(&self, file: InodeNo, offset: u64, bytes: &[u8]) -> Result {
        if self.leaves_out_bytes(file)? {
            return Unread::fill(self.filesystem, file, offset..offset + bytes.len() as u64);
        }
        let mut done = 0;
        while let Some(mut rest @ [_, ..]) = bytes.get(done..) {
            let at = FileOffset(offset).plus(done as u64);
            done += self
                .filesystem
                .write(file, at, rest.len(), &mut rest, self.clock.now())?
                .len;
        }
        Ok(())
    }

    /// Ends the writing of a regular file.
    pub fn close(&self, file: InodeNo, size: u64) -> Result {
        self.filesystem.set_attributes(
            file,
            &Changes {
                size: Some(size),
                ..Changes::default()
            },
        )?;
        self.filesystem.pack_tail(file).map(drop)
    }

    /// Completes `file`, of `kind`, once its contents or entries and its extended attributes are
    /// there.
    pub fn set_metadata(&mut self, file: InodeNo, kind: FileKind, metadata: Metadata) -> Result {
        let [accessed, modified] = self.times(&metadata);
        let changes = Changes {
            // Other systems give symlinks a mode, but Linux does not.
            permissions: Some(if kind == FileKind::Symlink {
                0o777
            } else {
                metadata.mode
            }),
            uid: Some(self.owner.map_or(metadata.uid, |it| it.uid)),
            gid: Some(self.owner.map_or(metadata.gid, |it| it.gid)),
            accessed: Some(accessed),
            modified: Some(modified),
            flags: Some(metadata.flags),
            ..Changes::default()
        };
        if self.filesystem.set_attributes(file, &changes)?.has_xattrs {
            self.fit_acl_to_mode(file, metadata.mode)?;
        }
        Ok(())
    }

    /// Returns the times of access and of modification that the copy gets.
    fn times(&mut self, metadata: &Metadata) -> [Timestamp; 2] {
        let times = match self.clock {
            Clock::Real => [metadata.accessed, metadata.modified],
            // Reading the source changes its access times, so a reproducible image cannot use them.
            Clock::Fixed(latest) => {
                let latest = Time {
                    seconds: latest.seconds(),
                    nanoseconds: latest.nanoseconds(),
                };
                [metadata.modified.min(latest); 2]
            }
        };
        let range = Timestamp::MIN_SECONDS..=Timestamp::MAX_SECONDS;
        if times.iter().any(|time| !range.contains(&time.seconds)) {
            self.warnings
                .add("moved a time into the range of grainfs, which is 1677 to 2262");
        }
        times.map(|time| Timestamp::new(time.seconds, time.nanoseconds))
    }

    /// Makes the access ACL of `file` agree with `mode`. The two can differ in an archive and under
    /// fakeroot, and the ACL could then grant more than the mode shows.
    fn fit_acl_to_mode(&self, file: InodeNo, mode: u16) -> Result {
        match Acl::of(self.filesystem, file, acl::ACCESS)? {
            Some(mut acl) if acl.mode() != mode & 0o777 => {
                acl.set_mode(mode);
                self.store_xattr(file, acl::ACCESS, &acl.encode())
            }
            _ => Ok(()),
        }
    }
}
