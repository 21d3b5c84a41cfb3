// SPDX-License-Identifier: GPL-2.0

//! Checking what one inode points to: a file map, a directory's entries or a symlink's target, and
//! extended attributes.

use super::names::Names;
use super::space::Claims;
use super::Report;
use grainfs_engine::format::{
    Body, DirEntry, Directory, Entries, Extent, Extents, Grain, Inode, Root, Target, View,
};
use grainfs_engine::format::{Reshape, Xattr, XattrName, Xattrs, MAX_NAME};
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::{FileKind, FileOffset, InodeNo, Result, Structure};
use std::collections::HashSet;

pub(super) fn check(
    view: &impl View,
    inode: &Inode,
    claims: &mut Claims,
    names: &mut Names,
    report: &mut Report,
) -> Result {
    let number = inode.number;
    let mut sub_blocks = 0;
    let mut claim = |grain: Grain| {
        sub_blocks += u64::from(grain.sub_blocks());
        claims.add(grain, number, Structure::Inode(number))
    };
    check_xattrs(view, inode, &mut claim)?;
    match &inode.body {
        Body::Regular(root) => check_file_map(view, inode, root, &mut claim)?,
        Body::Directory(directory) => {
            check_directory(view, inode, directory, &mut claim, names, report)?
        }
        Body::Symlink(target) => {
            if let Target::Outside { grain, .. } = target {
                claim(*grain)?;
            }
            target.load(view, number, &mut vec![0; inode.size as usize])?;
        }
        Body::Special { .. } => {
            report.compare(format_args!("the size of inode {number}"), inode.size, 0)
        }
    }
    report.compare(
        format_args!("the count of sub-blocks of inode {number}"),
        inode.sub_blocks,
        sub_blocks,
    );
    Ok(())
}

/// Reads all of `xattr`, which is of `owner`, and returns its name.
pub(crate) fn read_xattr(view: &impl View, xattr: &Xattr<'_>, owner: InodeNo) -> Result<Vec<u8>> {
    let (mut buffer, mut value) = ([0; MAX_NAME], vec![0; xattr.value_len]);
    let (this, name) = (Structure::Xattrs(owner), xattr.name(view, &mut buffer)?);
    xattr.value(view, &mut value)?;
    if name == Reshape::NAME {
        Reshape::decode(
            value.try_into().map_err(|_| this.invalid("it has an impossible size"))?,
            owner,
        )?;
    } else {
        XattrName::new(name.as_bytes()).map_err(|_| this.invalid("it has an impossible name"))?;
    }
    Ok(name.as_bytes().to_owned())
}

fn check_xattrs(
    view: &impl View,
    inode: &Inode,
    claim: &mut impl FnMut(Grain) -> Result,
) -> Result {
    let (this, mut names) = (Structure::Xattrs(inode.number), HashSet::new());
    Tree::<Xattrs>::new(&inode.xattrs, inode.number).walk(view, |visit| match visit {
        Visit::Node(grain) => claim(grain),
        Visit::Item(item) => {
            let xattr = Xattr::decode(item, inode.number)?;
            xattr.grains(view.volume()).try_for_each(|found| claim(found?.0))?;
            this.require(
                names.insert(read_xattr(view, &xattr, inode.number)?),
                "its name is there twice",
            )
        }
    })?;
    // A deletion gives an unfinished change up before it frees the record.
    let agree = inode.reshaping == names.contains(Reshape::NAME.as_bytes())
        || (inode.links == 0 && !inode.reshaping);
    Structure::FileMap(inode.number).require(agree, "its mark of an unfinished change is wrong")
}

/// The rules for the extents of one file, which come in order.
pub(crate) struct MapOrder {
    this: Structure,
    mapped_to: FileOffset,
}

impl MapOrder {
    pub(crate) fn new(owner: InodeNo) -> Self {
        Self { this: Structure::FileMap(owner), mapped_to: FileOffset(0) }
    }

    /// Fails unless `extent` can come next.
    pub(crate) fn admit(&self, Extent { offset, .. }: Extent) -> Result {
        self.this.require(self.mapped_to <= offset, "its extents overlap")?;
        self.this.require(
            offset == self.mapped_to || offset == offset.block_start(),
            "a packed block has a gap",
        )
    }

    pub(crate) fn advance(&mut self, extent: Extent) {
        self.mapped_to = extent.end();
    }

    /// Whether `extent` has grains past the end of `inode` that nothing accounts for.
    pub(crate) fn is_excess(extent: Extent, inode: &Inode) -> bool {
        let inside = FileOffset(inode.size).since(extent.offset);
        let needed = inside > 0 && extent.grain.split(inside).is_none();
        !(needed || extent.unwritten || inode.trimming || inode.reshaping)
    }
}

fn check_file_map(
    view: &impl View,
    inode: &Inode,
    root: &Root,
    claim: &mut impl FnMut(Grain) -> Result,
) -> Result {
    let mut order = MapOrder::new(inode.number);
    Tree::<Extents>::new(root, inode.number).walk(view, |visit| match visit {
        Visit::Node(grain) => claim(grain),
        Visit::Item(item) => {
            let extent = Extent::decode(item, inode.number, view.volume())?;
            order.admit(extent)?;
            order.this.require(
                !MapOrder::is_excess(extent, inode),
                "it has grains past the end of the file",
            )?;
            order.advance(extent);
            claim(extent.grain)
        }
    })
}

fn check_directory(
    view: &impl View,
    inode: &Inode,
    directory: &Directory,
    claim: &mut impl FnMut(Grain) -> Result,
    names: &mut Names,
    report: &mut Report,
) -> Result {
    let (number, this) = (inode.number, Structure::Directory(inode.number));
    let (mut size, mut subdirectories) = (0, 0);
    // Equal names have equal positions, so they would be neighbours.
    let (mut position, mut same_position) = (0, Vec::<Vec<u8>>::new());
    Tree::<Entries>::new(&directory.entries, number).walk(view, |visit| match visit {
        Visit::Node(grain) => claim(grain),
        Visit::Item(item) => {
            let entry = DirEntry::decode(item, number)?;
            if std::mem::replace(&mut position, entry.name.position(view.volume())) != position {
                same_position.clear();
            }
            this.require(
                same_position.iter().all(|name| name != entry.name.as_bytes()),
                "a name is in it twice",
            )?;
            same_position.push(entry.name.as_bytes().to_owned());
            size += entry.size() as u64;
            subdirectories += u64::from(entry.kind == FileKind::Directory);
            names.add_entry(number, entry);
            Ok(())
        }
    })?;
    this.require(inode.links > 0 || size == 0, "it has entries but no name")?;
    report.compare(format_args!("the size of directory {number}"), inode.size, size);
    report.compare(
        format_args!("the count of subdirectories of directory {number}"),
        directory.subdirectories,
        subdirectories,
    );
    Ok(())
}
