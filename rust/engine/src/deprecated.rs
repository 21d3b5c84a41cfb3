// SPDX-License-Identifier: GPL-2.0

//! The former names of public items, for programs that still use them.

#![allow(deprecated, missing_docs, non_upper_case_globals)]

use crate::platform::{LockClass, Platform};
use crate::space_map::{Cursor, Piece, Purpose};
use crate::{FileExtent, FileExtentKind, FileOffset, Filesystem, InodeNo, Result};

#[deprecated = "use `FileExtent`"]
pub type Stretch = FileExtent;
#[deprecated = "use `FileExtentKind`"]
pub type StretchKind = FileExtentKind;

#[deprecated = "use `space_map`"]
pub mod survey {
    pub use crate::space_map::*;
}

pub(crate) mod ioctl {
    use crate::ioctl as new;

    #[deprecated = "use `BatchEntry`"]
    pub type Parcel = new::BatchEntry;
    #[deprecated = "use `MAX_BATCH_ENTRIES`"]
    pub const MAX_PARCELS: usize = new::MAX_BATCH_ENTRIES;
    #[deprecated = "use `MAX_BATCH_ENTRY_BYTES`"]
    pub const MAX_PARCEL_BYTES: usize = new::MAX_BATCH_ENTRY_BYTES;
    #[deprecated = "use `SpaceMapRequest`"]
    pub type Survey = new::SpaceMapRequest;
    #[deprecated = "use `SPACE_MAP`"]
    pub const SURVEY: u32 = new::SPACE_MAP;
    #[deprecated = "use `FILE_SPACE_MAP`"]
    pub const SURVEY_FILE: u32 = new::FILE_SPACE_MAP;
}

impl FileExtentKind {
    #[deprecated = "use `Reserved`"]
    pub const Promised: Self = Self::Reserved;
    #[deprecated = "use `Checksummed`"]
    pub const Sealed: Self = Self::Checksummed;
}

impl LockClass {
    #[deprecated = "use `HeatTable`"]
    pub const Residents: Self = Self::HeatTable;
}

impl Purpose {
    #[deprecated = "use `is_local`"]
    pub fn is_near(self) -> bool {
        self.is_local()
    }
}

impl<P: Platform> Filesystem<P> {
    #[deprecated = "use `file_extent`"]
    pub fn stretch(&self, file: InodeNo, offset: FileOffset) -> Result<Option<FileExtent>> {
        self.file_extent(file, offset)
    }

    #[deprecated = "use `space_map`"]
    pub fn survey(&self, at: &mut Cursor, report: impl FnMut(Piece) -> Result) -> Result<bool> {
        self.space_map(at, report)
    }

    #[deprecated = "use `file_space_map`"]
    pub fn survey_file(
        &self,
        file: InodeNo,
        at: &mut Cursor,
        report: impl FnMut(Piece) -> Result,
    ) -> Result<bool> {
        self.file_space_map(file, at, report)
    }
}
