// SPDX-License-Identifier: GPL-2.0

//! Running each of the model's operations as calls of the engine.

use super::sharing::DIFFERS;
use super::{name, Engine, REGULAR};
use crate::model::initial;
use crate::model::operation::{
    dictionary, pattern, split, File, Kind, Movement, Operation, Path, SECURITY_LABEL,
};
use crate::simulated::{DataDevice, Simulated};
use grainfs_engine::format::Label;
use grainfs_engine::platform::Platform;
use grainfs_engine::{
    Change, Changes, Compression, Edit, Error, FileKind, FileOffset, InodeNo, Link, NewContent,
    NewFile, Result, Settings, XattrName,
};

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    /// The file at `path`, if it has `compress=zstd`.
    fn if_zstd(&self, path: &str) -> Result<Option<InodeNo>> {
        let file = self.fs.attributes(self.resolve(path)?)?;
        Ok((file.policy.compress == Compression::Zstd).then_some(file.number))
    }

    /// Runs `operation`, and returns the bytes that it has written or the engine's own error.
    pub fn run(&self, operation: &Operation) -> Result<usize> {
        let change = |path: &Path, changes: Changes| {
            self.fs
                .set_attributes(self.resolve(path)?, &changes)
                .map(drop)
        };
        match operation {
            Operation::Create(path, kind) => {
                let content = match kind {
                    Kind::Regular | Kind::Secured => NewContent::Regular,
                    Kind::Directory => NewContent::Directory,
                    Kind::Fifo => NewContent::Special {
                        kind: FileKind::Fifo,
                        device: 0,
                    },
                    Kind::Symlink(target) => NewContent::Symlink(target.as_bytes()),
                };
                let label = [(
                    XattrName::new(SECURITY_LABEL.0.as_bytes())?,
                    SECURITY_LABEL.1,
                )];
                let xattrs = if matches!(kind, Kind::Secured) {
                    &label[..]
                } else {
                    &[]
                };
                self.create(
                    path,
                    &NewFile {
                        content,
                        permissions: initial(kind).permissions,
                        xattrs,
                        ..REGULAR
                    },
                )?;
            }
            Operation::Link { to, .. } if self.resolve(to).is_ok() => return Err(Error::Exists),
            Operation::Link { from, to } => {
                let (directory, last) = split(to);
                self.fs.link(
                    Link {
                        directory: self.resolve(directory)?,
                        name: name(last),
                        file: self.resolve(from)?,
                    },
                    self.now,
                )?;
            }
            Operation::Unlink(path) => self.remove_link(self.link(path)?, false)?,
            Operation::RemoveDirectory(path) => self.remove_link(self.link(path)?, true)?,
            Operation::Rename { from, to, mode } => self.rename(from, to, *mode)?,
            Operation::Write {
                file: file @ File::Open(_),
                offset,
                len,
                seed,
            } => return self.stream(self.file(file)?, *offset, &pattern(*seed, *len)),
            Operation::Write {
                file,
                offset,
                len,
                seed,
            } => return self.write(self.file(file)?, *offset, &pattern(*seed, *len)),
            Operation::Truncate { file, size } => _ = self.truncate(self.file(file)?, *size)?,
            Operation::Store {
                file,
                offset,
                len,
                seed,
            } => {
                let file = self.file(file)?;
                let stored = self.store(file, *offset, &pattern(*seed, *len));
                if !self.open.lock().contains(&file) {
                    self.fs.pack_tail(file)?;
                }
                stored?;
            }
            Operation::Fallocate {
                file,
                mode,
                offset,
                len,
            } => _ = self.fallocate(self.file(file)?, *mode, *offset, *len)?,
            Operation::Xattr { path, name, len } => self.set_xattr(
                self.resolve(path)?,
                name,
                len.map(|len| pattern(len as u64, len)).as_deref(),
            )?,
            Operation::Transact(edits) => {
                let edits: Vec<_> = edits.iter().map(Operation::edited).collect();
                let all = edits.iter().map(|(file, at, bytes)| {
                    let write = bytes
                        .as_ref()
                        .map(|bytes| Change::Write(FileOffset(*at), bytes));
                    Ok(Edit {
                        file: self.file(file)?,
                        change: write.unwrap_or(Change::Truncate(*at)),
                    })
                });
                self.fs
                    .transact(&all.collect::<Result<Vec<_>>>()?, self.now, drop)?;
            }
            Operation::Put(path, seed, len) => {
                let (directory, last) = split(path);
                self.fs.create_filled(
                    self.resolve(directory)?,
                    name(last),
                    &REGULAR,
                    &pattern(*seed, *len),
                    self.now,
                )?;
            }
            Operation::Policy(path, text) => {
                let settings = Settings::default().with(text.as_bytes())?;
                self.fs
                    .set_settings(self.resolve(path)?, settings, Some(self.now))?;
            }
            Operation::Train(path, seed) => {
                if let Some(file) = self.if_zstd(path)? {
                    self.fs
                        .add_dictionary(file, &dictionary(*seed), true, self.now)?;
                }
            }
            Operation::Share { from, to } => {
                let dictionary = self.fs.dictionary_of(self.resolve(from)?)?;
                if let Some((file, dictionary)) = self.if_zstd(to)?.zip(dictionary) {
                    self.fs.use_dictionary(file, dictionary, self.now)?;
                }
            }
            Operation::Reflink(ranges) => {
                _ = self.fs.clone_range(self.pair_of(ranges)?, self.now)?
            }
            Operation::Dedupe(ranges) => {
                if !self.fs.dedupe_range(self.pair_of(ranges)?)? {
                    return Err(DIFFERS);
                }
            }
            Operation::Unshare { file, offset, len } => {
                let range = FileOffset(*offset)..FileOffset(offset + len);
                self.fs.unshare(self.file(file)?, range, true, self.now)?;
            }
            Operation::CopyTree { from, to } => self.snapshot_tree(from, to)?,
            Operation::Chmod(path, permissions) => change(
                path,
                Changes {
                    permissions: Some(*permissions),
                    ..Changes::default()
                },
            )?,
            Operation::Chown(path, uid, gid) => change(
                path,
                Changes {
                    uid: Some(*uid),
                    gid: Some(*gid),
                    ..Changes::default()
                },
            )?,
            Operation::Compact => _ = self.fs.compact()?,
            Operation::Move(Movement::Out(file)) => self.fs.move_out(self.file(file)?)?,
            Operation::Move(Movement::In(file)) => self.fs.move_in(self.file(file)?)?,
            Operation::Move(Movement::AllOut) => self.drain()?,
            Operation::Move(Movement::Trim(range)) => _ = self.fs.trim(range.clone(), 0)?,
            Operation::Move(Movement::Clean) => while self.fs.clean_step()? {},
            Operation::Open(path) => self.hold(self.resolve(path)?),
            Operation::OpenUnnamed => self.hold(
                self.fs
                    .create_unnamed(InodeNo::ROOT, &REGULAR, self.now)?
                    .number,
            ),
            Operation::Name(index, path) => {
                let (file, (directory, last)) = (self.file(&File::Open(*index))?, split(path));
                self.fs.link_unnamed(
                    Link {
                        directory: self.resolve(directory)?,
                        name: name(last),
                        file,
                    },
                    self.now,
                )?;
            }
            Operation::Map(file) => {
                let file = self.file(file)?;
                self.mapped_page(
                    file,
                    self.fs.attributes(file)?.size.saturating_sub(1) / 4096 * 4096,
                )?;
            }
            Operation::Label(text) => self.fs.set_label(&Label::new(text.as_bytes())?)?,
            Operation::Close(index) => {
                let file = self.file(&File::Open(*index))?;
                // The kernel does either, by how the file was written.
                match self.fs.attributes(file)?.size % 3 {
                    0 => self.fs.pack_tail(file),
                    _ => self.fs.rest_tail(file),
                }?;
                self.open.lock().remove(*index);
                self.release(file)?;
            }
        }
        Ok(0)
    }
}
