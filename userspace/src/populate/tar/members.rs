// SPDX-License-Identifier: GPL-2.0

//! Reading the members of an archive, each with the extended headers that come before it.

use super::attributes::{xattrs, Xattrs};
use super::header::{self, is_end, type_flag, until_nul, Format, Header};
use super::pax::{self, decimal, Extensions};
use super::sparse::{self, Layout};
use super::volumes::{Stream, Volume, CUT_SHORT};
use crate::populate::builder::{Metadata, Time};
use crate::populate::warnings::Warnings;
use crate::text::escaped;
use anyhow::{bail, ensure, Context, Result};
use grainfs_engine::format::Flags;
use grainfs_engine::FileKind;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// The longest pax header of one member, which can hold the map of a large sparse file.
const MOST_OWN_BYTES: u64 = 256 << 20;
/// The longest global pax header. The limit is low because the header's records are copied for
/// every later member.
const MOST_GLOBAL_BYTES: u64 = 1 << 20;
/// The longest path or target.
const MOST_NAME_BYTES: usize = 64 << 10;

/// The kind of file that a member creates.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    File(FileKind),
    /// Another name for an earlier file.
    HardLink,
}

/// What the headers say of one member.
pub struct Member {
    pub kind: Kind,
    pub path: Vec<u8>,
    /// The target of a hard link or a symlink.
    pub target: Vec<u8>,
    /// The major and minor number of a device.
    pub device: [u32; 2],
    pub metadata: Metadata,
    pub xattrs: Xattrs,
    pub layout: Layout,
}

/// The headers that came before a member's own. Of several of one type, the last counts.
#[derive(Default)]
struct Pending {
    extensions: Option<Extensions>,
    path: Option<Vec<u8>>,
    target: Option<Vec<u8>>,
}

pub struct Members {
    stream: Stream,
    /// The latest global header, which replaces all earlier ones.
    global: Extensions,
    has_end_mark: bool,
}

impl Members {
    pub fn new(first: Volume, later: Vec<Volume>) -> Self {
        Self {
            stream: Stream::new(first, later),
            global: Extensions::default(),
            has_end_mark: false,
        }
    }

    /// Fills `buffer` with the next stored bytes of the present member.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.stream.read(buffer)
    }

    /// Reads the headers of the next member, up to its stored bytes, and makes that member the
    /// subject of `warnings`.
    pub fn next(&mut self, warnings: &mut Warnings) -> Result<Option<Member>> {
        let mut pending = Pending::default();
        loop {
            let Some(record) = self.stream.record()? else {
                ensure!(
                    matches!(
                        pending,
                        Pending {
                            extensions: None,
                            path: None,
                            target: None
                        }
                    ),
                    CUT_SHORT
                );
                return Ok(None);
            };
            if is_end(&record) {
                self.has_end_mark = true;
                return Ok(None);
            }
            let header = Header::new(record)
                .context("a header of the archive is damaged; get a sound copy")?;
            match header.type_flag() {
                type_flag::EXTENDED | type_flag::SOLARIS_EXTENDED => {
                    pending.extensions = Some(self.extensions(&header, MOST_OWN_BYTES)?)
                }
                type_flag::GLOBAL => self.global = self.extensions(&header, MOST_GLOBAL_BYTES)?,
                type_flag::LONG_NAME => pending.path = Some(self.long_name(&header)?),
                type_flag::LONG_TARGET => pending.target = Some(self.long_name(&header)?),
                type_flag::LABEL => {
                    self.stream.begin(header.number(header::SIZE)?);
                    pending = Pending::default();
                }
                _ => return self.member(&header, pending, warnings).map(Some),
            }
        }
    }

    /// Reads what follows the last member. Returns a warning if that is not what tar writes there.
    pub fn finish(self) -> Result<Option<&'static str>> {
        Ok(match (self.has_end_mark, self.stream.finish()?) {
            (false, _) => Some("the archive has no end mark, so later members may be missing"),
            (true, false) => Some("ignored what follows the end of the archive"),
            (true, true) => None,
        })
    }

    fn body(&mut self, header: &Header, most_bytes: u64) -> Result<Vec<u8>> {
        let len = header.number(header::SIZE)?;
        ensure!(len <= most_bytes, "an extended header is too large");
        self.stream.read_body(len)
    }

    fn extensions(&mut self, header: &Header, most_bytes: u64) -> Result<Extensions> {
        Extensions::parse(&self.body(header, most_bytes)?)
    }

    fn long_name(&mut self, header: &Header) -> Result<Vec<u8>> {
        Ok(until_nul(&self.body(header, MOST_OWN_BYTES)?).to_vec())
    }

    fn member(
        &mut self,
        header: &Header,
        pending: Pending,
        warnings: &mut Warnings,
    ) -> Result<Member> {
        let mut extensions = pending.extensions.unwrap_or_default();
        extensions.inherit(&self.global);
        let path = extensions
            .get("GNU.sparse.name")
            .or(extensions.get("path"))
            .map(<[u8]>::to_vec);
        let path = path.or(pending.path).unwrap_or_else(|| header.path());
        let target = extensions.get("linkpath").or(pending.target.as_deref());
        let target = target.unwrap_or(header.target()).to_vec();
        let name = escaped(&path[..path.len().min(4096)]);
        ensure!(
            path.len().max(target.len()) <= MOST_NAME_BYTES,
            "{name}: its name is too long"
        );
        warnings.path = OsStr::from_bytes(&path).into();

        let describe = || {
            let kind = kind(header, &path, warnings)?;
            let mut metadata = metadata(header, &extensions)?;
            let xattrs = match kind {
                Kind::HardLink => Xattrs::new(),
                Kind::File(_) => xattrs(&extensions, &mut metadata.mode, warnings),
            };
            // Only a regular file or a listed directory has a body, whatever size the header of
            // another kind gives.
            let layout = match kind == Kind::File(FileKind::Regular)
                || header.type_flag() == LISTED_DIRECTORY
            {
                true => Layout::read(&mut self.stream, header, &extensions, &path)?,
                false => Layout::default(),
            };
            let device = device(header, kind)?;
            anyhow::Ok(Member {
                kind,
                path,
                target,
                device,
                metadata,
                xattrs,
                layout,
            })
        };
        describe().context(name)
    }
}

/// The type of a directory in an incremental archive. A list of its entries follows it.
const LISTED_DIRECTORY: u8 = b'D';

fn kind(header: &Header, path: &[u8], warnings: &mut Warnings) -> Result<Kind> {
    Ok(Kind::File(match header.type_flag() {
        // Unix V7 had no type for directories.
        0 | b'0' | b'7' if path.ends_with(b"/") => FileKind::Directory,
        0 | b'0' | b'7' | sparse::TYPE_FLAG => FileKind::Regular,
        b'1' => return Ok(Kind::HardLink),
        b'2' => FileKind::Symlink,
        b'3' => FileKind::CharDevice,
        b'4' => FileKind::BlockDevice,
        b'5' | LISTED_DIRECTORY => FileKind::Directory,
        b'6' => FileKind::Fifo,
        type_flag::CONTINUATION => {
            bail!("it began in an earlier volume; give all volumes, in order, each with -d")
        }
        // This is a Solaris ACL. The file that it describes follows under the same name, and
        // replaces the regular file that is made for the ACL.
        b'A' => {
            warnings.add("left out an ACL in the form of Solaris, as GNU tar does");
            FileKind::Regular
        }
        // POSIX says to treat an unknown type as a regular file.
        unknown => {
            let unknown = unknown.escape_ascii();
            warnings.add(format!(
                "made a regular file of the unknown type '{unknown}'"
            ));
            FileKind::Regular
        }
    }))
}

fn device(header: &Header, kind: Kind) -> Result<[u32; 2]> {
    let is_device = matches!(
        kind,
        Kind::File(FileKind::CharDevice | FileKind::BlockDevice)
    );
    if !is_device || header.format() == Format::V7 {
        return Ok([0; 2]);
    }
    Ok([header.number(header::MAJOR)?, header.number(header::MINOR)?])
}

fn metadata(header: &Header, extensions: &Extensions) -> Result<Metadata> {
    let id = |key, field| -> Result<u32> {
        let id = extensions
            .get(key)
            .map_or_else(|| header.number(field), decimal)?;
        let id = id
            .try_into()
            .ok()
            .context("its owner or group is too large")?;
        // To chown, the highest number means "no change", which leaves the file to root.
        Ok(if id == u32::MAX { 0 } else { id })
    };
    let modified = match extensions.get("mtime") {
        Some(text) => pax::time(text)?,
        None => Time {
            seconds: header.number(header::MODIFIED)?,
            nanoseconds: 0,
        },
    };
    Ok(Metadata {
        mode: header.number::<i64>(header::MODE)? as u16,
        uid: id("uid", header::UID)?,
        gid: id("gid", header::GID)?,
        accessed: extensions.get("atime").map_or(Ok(modified), pax::time)?,
        modified,
        flags: Flags::default(),
    })
}
