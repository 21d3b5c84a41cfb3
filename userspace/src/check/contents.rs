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
use grainfs_engine::{FileKind, FileOffset, Result, Structure};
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

fn check_xattrs(
    view: &impl View,
    inode: &Inode,
    claim: &mut impl FnMut(Grain) -> Result,
) -> Result {
    let (this, mut names, mut reshape) = (Structure::Xattrs(inode.number), HashSet::new(), None);
    Tree::<Xattrs>::new(&inode.xattrs, inode.number).walk(view, |visit| match visit {
        Visit::Node(grain) => claim(grain),
        Visit::Item(item) => {
            let (xattr, mut buffer) = (Xattr::decode(item, inode.number)?, [0; MAX_NAME]);
            xattr.grains(view.volume()).try_for_each(|found| claim(found?.0))?;
            let (name, mut value) = (xattr.name(view, &mut buffer)?, vec![0; xattr.value_len]);
            xattr.value(view, &mut value)?;
            if name == Reshape::NAME {
                reshape = value.try_into().ok();
            } else {
                XattrName::new(name.as_bytes())
                    .map_err(|_| this.invalid("it has an impossible name"))?;
            }
            this.require(names.insert(name.as_bytes().to_owned()), "its name is there twice")
        }
    })?;
    // A deletion gives an unfinished change up before it frees the record.
    let agree = inode.reshaping == reshape.is_some() || (inode.links == 0 && !inode.reshaping);
    Structure::FileMap(inode.number).require(agree, "its mark of an unfinished change is wrong")?;
    reshape.map_or(Ok(()), |value| Reshape::decode(value, inode.number).map(drop))
}

fn check_file_map(
    view: &impl View,
    inode: &Inode,
    root: &Root,
    claim: &mut impl FnMut(Grain) -> Result,
) -> Result {
    let this = Structure::FileMap(inode.number);
    let mut mapped_to = FileOffset(0);
    Tree::<Extents>::new(root, inode.number).walk(view, |visit| match visit {
        Visit::Node(grain) => claim(grain),
        Visit::Item(item) => {
            let extent = Extent::decode(item, inode.number, view.volume())?;
            this.require(mapped_to <= extent.offset, "its extents overlap")?;
            let follows =
                extent.offset == mapped_to || extent.offset == extent.offset.block_start();
            this.require(follows, "a packed block has a gap")?;
            let inside = FileOffset(inode.size).since(extent.offset);
            let needed = inside > 0 && extent.grain.split(inside).is_none();
            let unsettled = inode.trimming || inode.reshaping;
            this.require(
                needed || extent.unwritten || unsettled,
                "it has grains past the end of the file",
            )?;
            mapped_to = extent.end();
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
