// SPDX-License-Identifier: GPL-2.0

//! Checking what one inode points to: a file map, a directory's entries or a symlink's target, and
//! extended attributes.

use super::duplicates::Duplicates;
use super::names::Names;
use super::space::Claims;
use super::Report;
use grainfs_engine::format::{
    Body, DirEntry, Directory, Entries, Extents, Grain, Inode, MapItem, Root, Target, View,
};
use grainfs_engine::format::{
    Node, Reshape, Run, Xattr, XattrName, Xattrs, CHUNK, MAX_FILE_SIZE, MAX_NAME, SUB_BLOCK,
};
use grainfs_engine::store::tree::{Tree, Visit};
use grainfs_engine::{FileKind, FileOffset, InodeNo, Result, Structure};
use std::collections::HashSet;
use std::ops::Range;

pub(super) const ONE_COPY: &str = "one of its two copies is damaged";

pub(super) fn check(
    view: &impl View,
    (inode, replica): (&Inode, Option<Run>),
    claims: &mut Claims,
    names: &mut Names,
    report: &mut Report,
) -> Result {
    let number = inode.number;
    let mut sub_blocks = 0;
    let mut items = Vec::new();
    let mut claim = |grain: Grain| {
        sub_blocks += u64::from(grain.space());
        claims.add(grain, number, Structure::Inode(number))
    };
    replica.map_or(Ok(()), |replica| claim(Grain::Run(replica)))?;
    let reshape = check_xattrs(view, inode, &mut claim)?;
    match &inode.body {
        Body::Regular(root) => check_file_map(view, inode, root, reshape, &mut claim, &mut items)?,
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
    let mut has_lost_contents = false;
    for &item in &items {
        if let MapItem::Remote(remote) = item {
            has_lost_contents |= remote.is_lost();
            claims.data.add(remote, number)?;
        }
        sub_blocks += u64::from(is_elsewhere(item)) * item.stored() / SUB_BLOCK;
    }
    report.files_with_lost_contents += u64::from(has_lost_contents);
    claims.sharing.add(inode, &items);
    report.compare(
        format_args!("the count of sub-blocks of inode {number}"),
        inode.sub_blocks,
        sub_blocks,
    );
    Ok(())
}

/// Whether `item` stands for contents that are in no grain of its file.
fn is_elsewhere(item: MapItem) -> bool {
    matches!(item, MapItem::Remote(_)) || item.reference().is_some()
}

/// Fails if the node in `grain` is mirrored, and one copy is damaged.
fn check_copies(view: &impl View, grain: Grain, this: Structure) -> Result {
    this.require(!Node::copies_differ(view, grain, this)?, ONE_COPY)
}

/// Reads the name and the value of `xattr`, which belongs to `owner`. Returns the name, and the
/// decoded record if the attribute records an unfinished punch, collapse or insertion.
pub(crate) fn read_xattr(
    view: &impl View,
    xattr: &Xattr<'_>,
    owner: InodeNo,
) -> Result<(Vec<u8>, Option<Reshape>)> {
    let (mut buffer, mut value) = ([0; MAX_NAME], vec![0; xattr.value_len]);
    let (this, name) = (Structure::Xattrs(owner), xattr.name(view, &mut buffer)?);
    xattr.value(view, &mut value)?;
    let reshape = if name == Reshape::NAME {
        let value = value
            .try_into()
            .map_err(|_| this.invalid("it has an impossible size"))?;
        Some(Reshape::decode(value, owner)?)
    } else {
        XattrName::new(name.as_bytes()).map_err(|_| this.invalid("it has an impossible name"))?;
        None
    };
    Ok((name.as_bytes().to_owned(), reshape))
}

/// Checks the extended attributes of `inode`. Returns the record of the inode's unfinished punch,
/// collapse or insertion, if it has one.
fn check_xattrs(
    view: &impl View,
    inode: &Inode,
    claim: &mut impl FnMut(Grain) -> Result,
) -> Result<Option<Reshape>> {
    // Most files have no attributes, and even the walk of an empty tree has a cost.
    let record = match inode.xattrs.is_empty() {
        true => None,
        false => walk_xattrs(view, inode, claim)?,
    };
    // A deletion clears the inode's mark of an unfinished change before it frees the record.
    let agree = inode.reshaping == record.is_some() || (inode.links == 0 && !inode.reshaping);
    Structure::FileMap(inode.number).require(agree, "its mark of an unfinished change is wrong")?;
    Ok(record.filter(|_| inode.reshaping))
}

/// Checks and claims the tree of the extended attributes of `inode`. Returns any record of an
/// unfinished change that is among them.
fn walk_xattrs(
    view: &impl View,
    inode: &Inode,
    claim: &mut impl FnMut(Grain) -> Result,
) -> Result<Option<Reshape>> {
    let (this, mut names, mut record) = (Structure::Xattrs(inode.number), HashSet::new(), None);
    Tree::<Xattrs>::new(&inode.xattrs, inode.number).walk(view, |visit| match visit {
        Visit::Node(grain) => claim(grain).and_then(|()| check_copies(view, grain, this)),
        Visit::Item(item) => {
            let xattr = Xattr::decode(item, inode.number)?;
            xattr
                .grains(view.volume())
                .try_for_each(|found| claim(found?.0))?;
            let (name, reshape) = read_xattr(view, &xattr, inode.number)?;
            record = record.or(reshape);
            this.require(names.insert(name), "its name is there twice")
        }
    })?;
    Ok(record)
}

/// Checks the order of the items of one file map, which are given to it one at a time.
pub(crate) struct MapOrder {
    this: Structure,
    reshape: Option<Reshape>,
    is_chunked: bool,
    is_holder: bool,
    mapped_to: FileOffset,
    /// The start of the last chunk that has had a descriptor.
    described: Option<FileOffset>,
    /// The ranges of whole chunks that have had contents, in order, if the file is in chunks.
    filled: Vec<Range<FileOffset>>,
}

impl MapOrder {
    pub(crate) fn new(inode: &Inode, reshape: Option<Reshape>) -> Self {
        let (this, is_chunked) = (Structure::FileMap(inode.number), inode.is_chunked());
        Self {
            this,
            reshape,
            is_chunked,
            is_holder: inode.is_holder(),
            filled: Vec::new(),
            mapped_to: FileOffset(0),
            described: None,
        }
    }

    /// Fails unless `item` can come next.
    pub(crate) fn admit(&self, item: MapItem) -> Result {
        let offset = item.offset();
        self.this
            .require(self.mapped_to <= offset, "its extents overlap")?;
        self.this.require(
            offset == self.mapped_to || offset == offset.block_start() || item.chunk().is_some(),
            "a packed block has a gap",
        )?;
        let is_plain =
            item.chunk().is_none() && item.local().is_none_or(|it| !it.grain.is_mirrored());
        self.this.require(
            self.is_chunked || is_plain,
            "it has a checksum, parity or a mirror, and no policy",
        )?;
        let is_described = item.chunk().is_some() && item.chunk() == self.described;
        self.this.require(
            !(is_described && matches!(item, MapItem::Checksum(_))),
            "a chunk has both a descriptor and checksums of its blocks",
        )?;
        if item.reference().is_some() {
            self.this
                .require(!self.is_holder, "a holder refers to another")?;
            let is_filled = |start| {
                let next = self.filled.partition_point(|it| it.end <= start);
                self.filled.get(next).is_some_and(|it| it.start <= start)
            };
            self.this.require(
                !item.chunk().is_some_and(is_filled),
                "a shared chunk has contents of its own",
            )?;
        }
        self.finished(item).map(drop)
    }

    /// Returns `item` as it will be once the file's unfinished change is complete, or `None` if the
    /// change removes it.
    fn finished(&self, item: MapItem) -> Result<Option<MapItem>> {
        let within =
            |start: FileOffset, end: FileOffset| start <= item.offset() && item.end() <= end;
        let moved = |offset| Ok(Some(item.at(offset)));
        let (first, last) = (FileOffset(0), FileOffset(MAX_FILE_SIZE));
        match self.reshape {
            None => Ok(Some(item)),
            Some(
                Reshape::Punch { start, .. }
                | Reshape::Collapse { done: start, .. }
                | Reshape::Insert { start, .. },
            ) if within(first, start) => Ok(Some(item)),
            Some(Reshape::Punch { start, end }) if within(start, end) => Ok(None),
            Some(Reshape::Punch { end, .. }) if within(end, last) => Ok(Some(item)),
            Some(Reshape::Collapse { done, len }) if within(done, done.plus(len)) => Ok(None),
            Some(Reshape::Collapse { done, len }) if within(done.plus(len), last) => {
                moved(FileOffset(item.offset().0 - len))
            }
            Some(Reshape::Insert { start, left, len })
                if within(start, left) && item.end().plus(len) <= last =>
            {
                moved(item.offset().plus(len))
            }
            Some(Reshape::Insert { left, len, .. }) if within(left.plus(len), last) => {
                Ok(Some(item))
            }
            Some(_) => Err(self
                .this
                .invalid("an extent is in the way of its unfinished change")),
        }
    }

    /// Returns, in order, the ranges of the file map that readers can see, for a file whose
    /// contents end at `end`.
    pub(crate) fn visible_ranges(&self, end: FileOffset) -> Vec<Range<FileOffset>> {
        let first = FileOffset(0);
        match self.reshape {
            None => vec![first..end],
            Some(Reshape::Punch { start, end: after }) => vec![first..start.min(end), after..end],
            Some(Reshape::Collapse { done, len }) => {
                vec![first..done.min(end), done.plus(len)..end.plus(len)]
            }
            Some(Reshape::Insert { start, left, len }) => {
                let unmoved_end = left.min(FileOffset(end.0.saturating_sub(len)));
                vec![
                    first..start.min(end),
                    start..unmoved_end,
                    left.plus(len)..end,
                ]
            }
        }
    }

    pub(crate) fn advance(&mut self, item: MapItem) {
        self.mapped_to = item.end();
        self.described = item.descriptor().map(|it| it.start).or(self.described);
        if self.is_chunked && item.chunk().is_none() {
            let chunks = item.offset().chunk_start()..item.end().round_up(CHUNK);
            match self
                .filled
                .last_mut()
                .filter(|last| last.end >= chunks.start)
            {
                Some(last) => last.end = chunks.end,
                None => self.filled.push(chunks),
            }
        }
    }

    /// Whether `item` has grains past the end of `inode` that nothing accounts for.
    pub(crate) fn is_excess(&self, item: MapItem, inode: &Inode) -> bool {
        let Ok(Some(item)) = self.finished(item) else {
            return false;
        };
        let end = inode.stored_end();
        let needed = match item {
            MapItem::Local(_) | MapItem::Remote(_) => item.cut(end).1.is_none(),
            MapItem::ChunkDescriptor(descriptor) => descriptor.start < end,
            // Preallocated blocks have their checksums and their parity too.
            MapItem::Checksum(checksum) => checksum.start < end || checksum.len == 0,
            MapItem::Parity(_) => true,
        };
        !(needed || item.is_unwritten() || inode.trimming)
    }
}

/// Checks the map of `inode`, and claims its grains. Adds to `items` those for contents that are
/// elsewhere, and for a holder all.
fn check_file_map(
    view: &impl View,
    inode: &Inode,
    root: &Root,
    reshape: Option<Reshape>,
    claim: &mut impl FnMut(Grain) -> Result,
    items: &mut Vec<MapItem>,
) -> Result {
    let (mut order, this) = (
        MapOrder::new(inode, reshape),
        Structure::FileMap(inode.number),
    );
    Tree::<Extents>::new(root, inode.number).walk(view, |visit| match visit {
        Visit::Node(grain) => claim(grain).and_then(|()| check_copies(view, grain, this)),
        Visit::Item(item) => {
            let item = MapItem::decode(item, inode.number, view.volume())?;
            order.admit(item)?;
            this.require(
                !order.is_excess(item, inode),
                "it has grains past the end of the file",
            )?;
            order.advance(item);
            match item {
                MapItem::Local(extent) => claim(extent.grain)?,
                MapItem::Parity(parity) => claim(parity.grain())?,
                MapItem::Remote(_) | MapItem::ChunkDescriptor(_) | MapItem::Checksum(_) => {}
            }
            items.extend((is_elsewhere(item) || inode.is_holder()).then_some(item));
            Ok(())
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
    let mut duplicates = Duplicates::default();
    Tree::<Entries>::new(&directory.entries, number).walk(view, |visit| match visit {
        Visit::Node(grain) => claim(grain).and_then(|()| check_copies(view, grain, this)),
        Visit::Item(item) => {
            let entry = DirEntry::decode(item, number)?;
            let is_new = duplicates.admit(entry.name, view.volume());
            this.require(is_new, "a name is in it twice")?;
            size += entry.size() as u64;
            subdirectories += u64::from(entry.kind == FileKind::Directory);
            names.add_entry(number, entry);
            Ok(())
        }
    })?;
    this.require(inode.links > 0 || size == 0, "it has entries but no name")?;
    report.compare(
        format_args!("the size of directory {number}"),
        inode.size,
        size,
    );
    report.compare(
        format_args!("the count of subdirectories of directory {number}"),
        directory.subdirectories,
        subdirectories,
    );
    Ok(())
}
