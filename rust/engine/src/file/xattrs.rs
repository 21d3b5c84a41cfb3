// SPDX-License-Identifier: GPL-2.0

//! The extended attributes of a file.

use super::File;
use crate::format::{
    items, sub_blocks_for, Grain, InodeNo, Run, View, Xattr, XattrItem, XattrName, Xattrs, MAX_NAME,
};
use crate::platform::Platform;
use crate::stack::apart;
use crate::store::tree::{position, Tree, Visit};
use crate::store::{tree, Priority, Reservation, Transaction};
use crate::{Error, Result, Structure};
use core::ops::Range;

/// Where the item of `name` is in a `leaf` of `owner`, or else the empty place where it would go.
fn find(
    view: &impl View,
    leaf: &[u8],
    name: XattrName<'_>,
    owner: InodeNo,
) -> Result<Range<usize>> {
    let same_key = position::<Xattrs>(leaf, name.key(view.volume()), view.volume());
    for (at, item) in items::<Xattrs>(leaf, 0).filter(|(at, _)| same_key.contains(&at.start)) {
        if Xattr::decode(item, owner)?.name(view, &mut [0; MAX_NAME])? == name {
            return Ok(at);
        }
    }
    Ok(same_key.end..same_key.end)
}

impl<'a, P: Platform> File<'a, P> {
    pub(crate) fn xattrs(&self) -> Tree<'_, Xattrs> {
        Tree::new(&self.inode.xattrs, self.inode.number)
    }

    /// Replaces the bytes that `choose` picks in the leaf for `key` with `new`, and copies the
    /// replaced bytes to `old`.
    fn replace_item(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        key: u64,
        choose: impl FnOnce(&[u8]) -> Result<Range<usize>>,
        new: &[u8],
        old: &mut XattrItem,
    ) -> Result {
        self.with_account(|inode, account| {
            tree::edit::<Xattrs, P, _>(transaction, account, &mut inode.xattrs, key, |leaf| {
                let at = choose(leaf.items())?;
                *old = XattrItem::copy_of(leaf.items().get(at.clone()).unwrap_or_default());
                leaf.splice(at, &[new])
            })
        })
    }

    #[inline(never)]
    fn free_record(&mut self, transaction: &mut Transaction<'a, P>, item: &XattrItem) -> Result {
        let (xattr, volume) = (
            Xattr::decode(item.as_bytes(), self.inode.number)?,
            transaction.device().volume(),
        );
        let back_references = &self.files.back_references;
        self.with_account(|_, account| {
            xattr.grains(volume).try_for_each(|found| {
                let (grain, _) = found?;
                back_references.remove(grain);
                transaction.free(account, grain)
            })
        })
    }

    /// Sets the attribute `name` to `value`, or removes it for `None`. Returns whether it existed.
    #[inline(never)]
    pub(crate) fn put_xattr(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        name: XattrName<'_>,
        value: Option<&[u8]>,
    ) -> Result<bool> {
        let (device, owner) = (transaction.device(), self.inode.number);
        let key = name.key(device.volume());
        let store = |[first, second]: [&[u8]; 2]| {
            let room = transaction
                .grains(Priority::Contents)
                .piece(sub_blocks_for((first.len() + second.len()) as u64))?;
            let address = room.grain().address();
            (self.files.back_references).add_xattr_piece(room.grain(), key);
            transaction.fill(address, first)?;
            transaction.fill(address + first.len() as u64, second)?;
            self.with_account(|_, account| transaction.claim(account, room))
        };
        let [new, old] = &mut [XattrItem::EMPTY; 2];
        if let Some(value) = value {
            apart(|| XattrItem::new(name, value, device.volume(), store).map(|item| *new = item))?;
        }
        let choose = |leaf: &[u8]| find(device, leaf, name, owner);
        self.replace_item(transaction, key, choose, new.as_bytes(), old)?;
        if old.as_bytes().is_empty() {
            return Ok(false);
        }
        self.free_record(transaction, old).map(|()| true)
    }

    /// Removes attributes as far as the transaction has room. Returns whether none is left.
    #[inline(never)]
    pub(crate) fn remove_some_xattrs(
        &mut self,
        transaction: &mut Transaction<'a, P>,
    ) -> Result<bool> {
        while !self.inode.xattrs.is_empty() && transaction.has_room() {
            let first =
                |leaf: &[u8]| Ok(items::<Xattrs>(leaf, 0).next().map_or(0..0, |(at, _)| at));
            let mut old = XattrItem::EMPTY;
            self.replace_item(transaction, 0, first, &[], &mut old)?;
            self.free_record(transaction, &old)?;
        }
        Ok(self.inode.xattrs.is_empty())
    }

    /// Calls `visit` with each item of the file's tree of extended attributes.
    pub(super) fn for_each_xattr(&self, mut visit: impl FnMut(&[u8]) -> Result) -> Result {
        let mut next = Some(0);
        while let Some(key) = next {
            next = self
                .xattrs()
                .walk_leaf(self.device(), key, |found| match found {
                    Visit::Item(item) => visit(item),
                    Visit::Node(_) => Ok(()),
                })?;
            P::relax();
        }
        Ok(())
    }

    /// Calls `read` with the item among those with `key` that has a piece in `run`, and with the
    /// index of that piece. Returns whether there is such an item.
    fn with_piece(&self, key: u64, run: Run, read: impl FnOnce(&[u8], usize)) -> Result<bool> {
        let (device, owner) = (self.device(), self.inode.number);
        let is_it = |piece: Result<(Grain, _)>| piece.is_ok_and(|it| it.0 == Grain::Run(run));
        self.xattrs().with_leaf(device, key, |leaf| {
            let same_key = position::<Xattrs>(leaf.items, key, device.volume());
            for (_, item) in items::<Xattrs>(leaf.items.get(same_key).unwrap_or_default(), 0) {
                let xattr = Xattr::decode(item, owner)?;
                let index = xattr.grains(device.volume()).position(is_it);
                if let Some(index) = index {
                    read(item, index);
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    /// Whether `run` holds a piece of an attribute with `key`.
    pub(super) fn has_xattr_piece(&self, key: u64, run: Run) -> Result<bool> {
        self.with_piece(key, run, |_, _| ())
    }

    /// Moves `run`, which holds a piece of an attribute with `key`, to `room`.
    #[inline(never)]
    pub(crate) fn move_xattr_piece(
        &mut self,
        transaction: &mut Transaction<'a, P>,
        (run, key): (Run, u64),
        room: Reservation<'a, P>,
    ) -> Result {
        let (mut old, mut index) = (XattrItem::EMPTY, 0);
        let lost = Structure::Xattrs(self.inode.number).invalid("it is in the wrong node");
        if !self.with_piece(key, run, |item, at| {
            (old, index) = (XattrItem::copy_of(item), at)
        })? {
            return Err(lost);
        }
        let moved = self.with_account(|_, account| transaction.move_run(account, run, room))?;
        self.files.back_references.remove(Grain::Run(run));
        self.files.back_references.add_xattr_piece(moved, key);
        let mut new = XattrItem::copy_of(old.as_bytes());
        new.repoint(index, moved);
        let same = |leaf: &[u8]| {
            items::<Xattrs>(leaf, 0)
                .find(|(_, item)| *item == old.as_bytes())
                .map(|(at, _)| at)
                .ok_or(lost)
        };
        let mut replaced = XattrItem::EMPTY;
        self.replace_item(transaction, key, same, new.as_bytes(), &mut replaced)
    }

    /// The size of the value of `name`, which is also read if there is a `buffer`.
    #[inline(never)]
    pub(crate) fn read_xattr(
        &self,
        name: XattrName<'_>,
        buffer: Option<&mut [u8]>,
    ) -> Result<usize> {
        let (device, owner) = (self.device(), self.inode.number);
        self.xattrs()
            .with_leaf(device, name.key(device.volume()), |leaf| {
                let item = leaf
                    .items
                    .get(find(device, leaf.items, name, owner)?)
                    .filter(|item| !item.is_empty());
                let xattr = Xattr::decode(item.ok_or(Error::NoAttribute)?, owner)?;
                buffer.map_or(Ok(()), |buffer| xattr.value(device, buffer))?;
                Ok(xattr.value_len)
            })
    }

    /// Calls `emit` with each name that a user can have given.
    pub(crate) fn list_xattrs(&self, mut emit: impl FnMut(XattrName<'_>) -> Result) -> Result {
        let (device, mut buffer) = (self.device(), [0; MAX_NAME]);
        self.for_each_xattr(|item| {
            let name = Xattr::decode(item, self.inode.number)?.name(device, &mut buffer)?;
            XattrName::new(name.as_bytes()).map_or(Ok(()), &mut emit)
        })
    }
}
