// SPDX-License-Identifier: GPL-2.0

//! Calls on the contents and the extended attributes of one file.

use super::{Engine, HIDDEN};
use crate::simulated::{DataDevice, Simulated};
use grainfs_engine::platform::{Medium, Platform};
use grainfs_engine::{
    Attributes, Backing, Changes, Error, Fallocate, FileOffset, InodeNo, Pace, Result, XattrChange,
    XattrName,
};
use std::collections::BTreeMap;

impl<P: Platform<Medium = Simulated, DataDevice = DataDevice>> Engine<P> {
    pub fn write(&self, file: InodeNo, offset: u64, mut bytes: &[u8]) -> Result<usize> {
        Ok(self
            .fs
            .write(file, FileOffset(offset), bytes.len(), &mut bytes, self.now)?
            .len)
    }

    /// Writes as the kernel does in a row of appends.
    pub fn stream(&self, file: InodeNo, offset: u64, mut bytes: &[u8]) -> Result<usize> {
        let (offset, len) = (FileOffset(offset), bytes.len());
        Ok(self
            .fs
            .write_paced(file, offset, len, &mut bytes, Pace::Streaming, self.now)?
            .len)
    }

    pub fn read(&self, file: InodeNo, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0xee; len];
        let read = self
            .fs
            .read(file, FileOffset(offset), len, &mut &mut bytes[..])?;
        bytes.truncate(read);
        Ok(bytes)
    }

    pub fn fallocate(
        &self,
        file: InodeNo,
        mode: Fallocate,
        offset: u64,
        len: u64,
    ) -> Result<Attributes> {
        self.fs.fallocate(
            file,
            mode,
            FileOffset(offset)..FileOffset(offset + len),
            self.now,
        )
    }

    pub fn set_xattr(&self, file: InodeNo, name: &str, value: Option<&[u8]>) -> Result {
        let change = XattrChange {
            name: XattrName::new(name.as_bytes())?,
            value,
            exists: value.is_none().then_some(true),
        };
        self.fs
            .set_xattr(file, change, &Changes::default())
            .map(drop)
    }

    pub fn xattrs(&self, file: InodeNo) -> Result<BTreeMap<String, Vec<u8>>> {
        let mut names = Vec::new();
        self.fs.list_xattrs(file, |name| {
            names.push(name.as_bytes().to_vec());
            Ok(())
        })?;
        names.retain(|name| !name.starts_with(HIDDEN.as_bytes()));
        let with_value = |name: Vec<u8>| {
            let mut value = vec![0; self.fs.xattr(file, XattrName::new(&name)?, None)?];
            self.fs
                .xattr(file, XattrName::new(&name)?, Some(&mut value))?;
            Ok((String::from_utf8_lossy(&name).into_owned(), value))
        };
        names.into_iter().map(with_value).collect()
    }

    /// Does what stores through a mapping with `MAP_SYNC` and their flushes do. Nothing is stored unless all can be.
    pub fn store(&self, file: InodeNo, offset: u64, bytes: &[u8]) -> Result {
        let end = offset + bytes.len() as u64;
        let back = |page| match self.fs.backing(file, FileOffset(page), 4096, true)? {
            Backing::Blocks { address, .. } => Ok((page, address)),
            // Only a truncation by another thread explains this.
            _ => Err(Error::NotFound),
        };
        let pages = (offset / 4096 * 4096..end)
            .step_by(4096)
            .map(back)
            .collect::<Result<Vec<_>>>();
        let pages = pages.and_then(|pages| self.fs.sync().map(|()| pages));
        for (page, address) in pages.inspect_err(|_| self.fs.note_unmapped(file))? {
            let (from, to) = (page.max(offset), end.min(page + 4096));
            self.medium.write(
                address + from - page,
                &bytes[(from - offset) as usize..(to - offset) as usize],
            )?;
        }
        self.medium.fence().map(|()| self.fs.note_unmapped(file))
    }

    /// What a mapping shows of the page at `offset`.
    pub fn mapped_page(&self, file: InodeNo, offset: u64) -> Result<Vec<u8>> {
        let mut page = vec![0; 4096];
        match self.fs.backing(file, FileOffset(offset), 4096, false)? {
            Backing::Hole { .. } => {}
            Backing::Blocks { address, .. } => self.medium.read(address, &mut page)?,
            Backing::Shared => {
                _ = self
                    .fs
                    .read(file, FileOffset(offset), 4096, &mut &mut page[..])?
            }
        }
        self.fs.note_unmapped(file);
        Ok(page)
    }

    pub fn truncate(&self, file: InodeNo, size: u64) -> Result<Attributes> {
        self.fs.set_attributes(
            file,
            &Changes {
                size: Some(size),
                ..Changes::default()
            },
        )
    }
}
