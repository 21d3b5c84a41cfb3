// SPDX-License-Identifier: GPL-2.0

//! Calls on paths and directories, and the openings that keep a file without a name alive.

use super::{name, Engine, REGULAR};
use crate::model::operation::{split, File, RenameMode};
use crate::simulated::{DataDevice, Simulated};
use grainfs_engine::platform::Platform;
use grainfs_engine::{
    Attributes, Destination, Error, FileKind, InodeNo, Link, NewContent, NewFile, Result,
};

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    pub fn resolve(&self, path: &str) -> Result<InodeNo> {
        let mut names = path.split('/').filter(|text| !text.is_empty());
        names.try_fold(InodeNo::ROOT, |directory, text| {
            Ok(self.fs.lookup(directory, name(text))?.number)
        })
    }

    pub fn attributes(&self, path: &str) -> Attributes {
        self.fs.attributes(self.resolve(path).unwrap()).unwrap()
    }

    pub fn create(&self, path: &str, new: &NewFile<'_>) -> Result<InodeNo> {
        let (directory, last) = split(path);
        let directory = self.resolve(directory)?;
        // As in the kernel. Any error of it comes again.
        _ = self.fs.lookup_for_creation(directory, name(last));
        Ok(self
            .fs
            .create(directory, name(last), new, self.now)?
            .file
            .number)
    }

    /// The names in `directory`, with their files.
    pub fn list(&self, directory: InodeNo) -> Result<Vec<(String, InodeNo)>> {
        let mut entries = Vec::new();
        self.fs.read_directory(directory, 0, |entry| {
            entries.push((
                String::from_utf8_lossy(entry.name.as_bytes()).into_owned(),
                entry.file,
            ));
            true
        })?;
        Ok(entries)
    }

    /// Removes the file or the empty directory at `path`.
    pub fn remove(&self, path: &str) -> Result {
        let link = self.link(path)?;
        self.remove_link(
            link,
            self.fs.attributes(link.file)?.kind == FileKind::Directory,
        )
    }

    /// Removes all that is in `directory`.
    pub fn clear(&self, directory: InodeNo) -> Result {
        for (text, file) in self.list(directory)? {
            let is_directory = self.fs.attributes(file)?.kind == FileKind::Directory;
            if is_directory {
                self.clear(file)?;
            }
            self.remove_link(
                Link {
                    directory,
                    name: name(&text),
                    file,
                },
                is_directory,
            )?;
        }
        Ok(())
    }

    pub fn link<'a>(&self, path: &'a str) -> Result<Link<'a>> {
        let (directory, last) = split(path);
        let directory = self.resolve(directory)?;
        Ok(Link {
            directory,
            name: name(last),
            file: self.fs.lookup(directory, name(last))?.number,
        })
    }

    pub(super) fn remove_link(&self, link: Link<'_>, as_directory: bool) -> Result {
        if as_directory {
            self.fs.remove_directory(link, self.now)
        } else {
            self.fs.unlink(link, self.now)
        }?;
        self.release(link.file)
    }

    /// Keeps `file` from being deleted, as the VFS does during a call on it.
    pub fn hold(&self, file: InodeNo) {
        self.open.lock().push(file);
    }

    /// Ends one hold on `file`.
    pub fn let_go(&self, file: InodeNo) -> Result {
        let mut open = self.open.lock();
        let index = open
            .iter()
            .position(|&other| other == file)
            .ok_or(Error::NotFound)?;
        open.remove(index);
        let is_last = !open.contains(&file);
        drop(open);
        if is_last {
            self.delete(file)
        } else {
            Ok(())
        }
    }

    pub(super) fn release(&self, file: InodeNo) -> Result {
        if self.open.lock().contains(&file) {
            Ok(())
        } else {
            self.delete(file)
        }
    }

    /// One thread can take the last name while another ends the last hold, and then both get here.
    fn delete(&self, file: InodeNo) -> Result {
        match self.fs.delete(file) {
            Err(Error::NotFound) => Ok(()),
            outcome => outcome,
        }
    }

    pub fn file(&self, file: &File) -> Result<InodeNo> {
        match file {
            File::Named(path) => self.resolve(path),
            File::Open(index) => self.open.lock().get(*index).copied().ok_or(Error::NotFound),
        }
    }

    pub(super) fn rename(&self, from: &str, to: &str, mode: RenameMode) -> Result {
        let source = self.link(from)?;
        let destination = match (self.link(to), mode) {
            // Another thread has moved it there since it was looked up. The VFS's locks rule that
            // out.
            (Ok(link), _) if link.file == source.file && self.resolve(from) != Ok(link.file) => {
                return Err(Error::NotFound)
            }
            (Ok(_), RenameMode::Replace) if from.starts_with(&format!("{to}/")) => {
                return Err(Error::NotEmpty)
            }
            (Ok(link), RenameMode::Replace | RenameMode::Whiteout) => Destination::Replace(link),
            (Ok(link), RenameMode::Exchange) => Destination::Exchange(link),
            (Ok(_), RenameMode::NoReplace) => return Err(Error::Exists),
            (Err(error), RenameMode::Exchange) => return Err(error),
            (Err(_), _) => Destination::Vacant(self.resolve(split(to).0)?, name(split(to).1)),
        };
        let content = NewContent::Special {
            kind: FileKind::CharDevice,
            device: 0,
        };
        let whiteout = (mode == RenameMode::Whiteout).then_some(NewFile {
            content,
            permissions: 0,
            ..REGULAR
        });
        let other = self
            .fs
            .rename_leaving(source, destination, whiteout.as_ref(), self.now)?
            .other;
        other.map_or(Ok(()), |other| self.release(other.number))
    }
}
