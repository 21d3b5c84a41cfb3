// SPDX-License-Identifier: GPL-2.0

//! An inode in memory, from its allocation to its eviction.

use crate::prelude::*;
use crate::sync::RwSemaphore;
use crate::writeback::AddressSpace;
use crate::{bindings, directory, file, inode_operations};
use crate::{FileSystem, Registration, SuperBlock, Time};
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, Ordering::SeqCst};
use kernel::sync::aref::{ARef, AlwaysRefCounted};
use kernel::types::Opaque;

/// What the VFS keeps of a file.
#[allow(missing_docs)]
pub struct InodeState {
    pub mode: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub generation: u32,
    /// A `dev_t` of the kernel.
    pub device: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// The flags of `chattr`, as bits from [`flags`].
    pub flags: u32,
    pub has_xattrs: bool,
}

/// How long a writer expects what it writes to stay.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum Lifetime {
    Short,
    Middling,
    Long,
}

/// The flags of `chattr` that this crate knows.
pub mod flags {
    pub use crate::bindings::{
        FS_APPEND_FL, FS_COMPR_FL, FS_DAX_FL, FS_DIRSYNC_FL, FS_IMMUTABLE_FL, FS_NOATIME_FL,
        FS_NODUMP_FL, FS_SYNC_FL,
    };
}

/// What this crate keeps with an inode.
#[derive(Default)]
pub(crate) struct Shared {
    /// Whether the inode has been mapped since it was loaded.
    pub(crate) mapped: AtomicBool,
    /// Whether the inode has been mapped, and has not dropped its pages since.
    pub(crate) holds_pages: AtomicBool,
    /// Whether a fault has ever been served with a copy.
    pub(crate) had_copies: AtomicBool,
    /// Whether a fault is making a copy just now.
    pub(crate) copying: AtomicBool,
    /// How many tasks are writing back the inode's mapped pages.
    pub(crate) writebacks: AtomicU32,
    /// Whether a fault has ever been served by the DAX code.
    pub(crate) had_dax_pages: AtomicBool,
    /// Whether a mapping with `MAP_SYNC` has had a write fault.
    pub(crate) has_synchronous_mapping: AtomicBool,
    /// The whole seconds of the time of birth, which is set only while the inode is new.
    pub(crate) born_seconds: AtomicI64,
    /// The nanoseconds of the time of birth.
    pub(crate) born_nanoseconds: AtomicU32,
}

/// An object of the slab cache.
#[repr(C)]
struct Slot<T: FileSystem> {
    inode: Opaque<bindings::inode>,
    /// Initialized from [`allocate`] to [`destroy`].
    data: MaybeUninit<(Shared, T::InodeData)>,
}

/// A `struct inode` of the filesystem `T`.
///
/// # Invariants
///
/// The inode is the first field of a [`Slot`] that [`allocate`] has made and that has not yet been
/// passed to [`destroy`]. The inode's superblock is a [`SuperBlock<T>`].
#[repr(transparent)]
pub struct Inode<T>(Opaque<bindings::inode>, PhantomData<T>);

// SAFETY: `ihold` and `iput` keep an inode alive, and `Self` is a transparent wrapper of one.
unsafe impl<T> AlwaysRefCounted for Inode<T> {
    fn inc_ref(&self) {
        // SAFETY: the inode is valid, and has a reference: one that is being evicted never leaves
        // this crate.
        unsafe { bindings::ihold(self.0.get()) }
    }

    unsafe fn dec_ref(this: NonNull<Self>) {
        // SAFETY: the caller gives up a reference.
        unsafe { bindings::iput(this.as_ptr().cast()) }
    }
}

impl<T: FileSystem> SuperBlock<T> {
    /// The inode `number`. If it is not in memory, `load` gives its state, and can prepare the
    /// filesystem's own data for it.
    pub fn inode(
        &self,
        number: u64,
        load: impl FnOnce(&T::InodeData) -> Result<InodeState>,
    ) -> Result<ARef<Inode<T>>> {
        // SAFETY: the superblock is valid, and its operations allocate a `Slot<T>`.
        let raw = unsafe { bindings::iget_locked(self.as_raw(), number) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: `iget_locked` has given us a reference, and a new inode is ours until it is
        // unlocked.
        unsafe {
            if bindings::helper_inode_is_new(raw.as_ptr()) {
                let inode = Inode::<T>::from_raw(raw.as_ptr());
                let state =
                    load(inode.data()).inspect_err(|_| bindings::iget_failed(raw.as_ptr()))?;
                inode.initialize_with_owner(&state);
                bindings::unlock_new_inode(raw.as_ptr());
            }
            Ok(ARef::from_raw(raw.cast()))
        }
    }

    /// Returns the inode `number`, if it is in memory, has been mapped, and is not being evicted.
    /// This function never waits, because an eviction can take as long as a user keeps a page
    /// pinned.
    pub fn mapped_inode(&self, number: u64) -> Option<ARef<Inode<T>>> {
        /// # Safety
        ///
        /// Only `find_inode_nowait` may call this, for a superblock of `T`.
        unsafe extern "C" fn grab<T: FileSystem>(
            raw: *mut bindings::inode,
            number: u64,
            _: *mut c_void,
        ) -> c_int {
            // SAFETY: the lock of the inode hash table keeps the inodes in it from being destroyed,
            // and is taken before an inode's own lock. Only an inode that is fully initialized gets
            // mapped.
            let is_it = unsafe {
                (*raw).i_ino == number
                    && Inode::<T>::from_raw(raw).was_mapped()
                    && !bindings::igrab(raw).is_null()
            };
            is_it.into()
        }
        // SAFETY: the superblock is valid and of `T`, whose inodes are hashed by their numbers.
        let raw = unsafe {
            bindings::find_inode_nowait(self.as_raw(), number, Some(grab::<T>), ptr::null_mut())
        };
        // SAFETY: `grab` has taken a reference to the inode that it has accepted.
        NonNull::new(raw).map(|raw| unsafe { ARef::from_raw(raw.cast()) })
    }
}

impl<T: FileSystem> Inode<T> {
    /// # Safety
    ///
    /// `raw` must meet the type invariant for `'a`.
    pub(crate) unsafe fn from_raw<'a>(raw: *mut bindings::inode) -> &'a Self {
        // SAFETY: `Self` is transparent, and the caller guarantees the type invariant for `'a`.
        unsafe { &*raw.cast() }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::inode {
        self.0.get()
    }

    /// # Safety
    ///
    /// The inode must be new, and not yet unlocked.
    pub(crate) unsafe fn initialize_with_owner(&self, state: &InodeState) {
        // SAFETY: nothing else can see the inode yet.
        unsafe {
            bindings::helper_i_uid_write(self.as_raw(), state.uid);
            bindings::helper_i_gid_write(self.as_raw(), state.gid);
            self.initialize(state);
        }
    }

    /// Initializes the inode from `state`, except for the owner and the group.
    ///
    /// # Safety
    ///
    /// The inode must be new, and not yet unlocked.
    pub(crate) unsafe fn initialize(&self, state: &InodeState) {
        let raw = self.as_raw();
        // SAFETY: nothing else can see the inode yet, and the tables are static.
        unsafe {
            ((*raw).i_mode, (*raw).i_generation) = (state.mode, state.generation);
            if !state.has_xattrs {
                bindings::helper_cache_no_acl(raw);
                bindings::helper_inode_has_no_xattr(raw);
            }
            (*raw).i_op = inode_operations::Tables::<T>::PLAIN;
            match u32::from(state.mode) & bindings::S_IFMT {
                bindings::S_IFREG => {
                    (*raw).i_op = inode_operations::Tables::<T>::REGULAR;
                    (*raw).__bindgen_anon_3.i_fop = file::Table::<T>::REGULAR;
                    (*raw).i_data.a_ops = AddressSpace::<T>::OPERATIONS;
                    (*raw).i_flags |= bindings::S_DAX;
                }
                bindings::S_IFDIR => {
                    (*raw).i_op = directory::Tables::<T>::INODE;
                    (*raw).__bindgen_anon_3.i_fop = directory::Tables::<T>::FILE;
                }
                bindings::S_IFLNK => (*raw).i_op = inode_operations::Tables::<T>::SYMLINK,
                _ => bindings::init_special_inode(raw, state.mode, state.device),
            }
        }
        self.set_born(state.born);
        self.set_accessed(state.accessed);
        self.set_contents(state);
        self.set_link_count(state.links);
        self.set_flags(state.flags);
    }

    /// Makes the VFS enforce `flags`.
    pub(crate) fn set_flags(&self, flags: u32) {
        let enforced = [
            (flags::FS_IMMUTABLE_FL, bindings::S_IMMUTABLE),
            (flags::FS_APPEND_FL, bindings::S_APPEND),
            (flags::FS_NOATIME_FL, bindings::S_NOATIME),
            (flags::FS_SYNC_FL, bindings::S_SYNC),
            (flags::FS_DIRSYNC_FL, bindings::S_DIRSYNC),
        ];
        let of = |flags: u32| {
            enforced
                .iter()
                .filter(|(flag, _)| flags & flag != 0)
                .fold(0, |all, (_, bit)| all | bit)
        };
        // SAFETY: the inode is valid.
        unsafe { bindings::inode_set_flags(self.as_raw(), of(flags), of(u32::MAX)) };
    }

    /// The inode number.
    pub fn number(&self) -> u64 {
        // SAFETY: the inode is valid, and its number never changes.
        unsafe { (*self.as_raw()).i_ino }
    }

    /// The generation, which tells this file from earlier ones with the same inode number.
    pub fn generation(&self) -> u32 {
        // SAFETY: the inode is valid, and its generation never changes.
        unsafe { (*self.as_raw()).i_generation }
    }

    /// The file's type and permission bits.
    pub fn mode(&self) -> u16 {
        // SAFETY: the inode is valid. `chmod` may change the mode, hence the volatile read.
        unsafe { (&raw const (*self.as_raw()).i_mode).read_volatile() }
    }

    /// Whether the file has at least one link.
    pub fn is_linked(&self) -> bool {
        // SAFETY: the inode is valid. The count may change, hence the volatile read.
        unsafe { (&raw const (*self.as_raw()).__bindgen_anon_1.i_nlink).read_volatile() > 0 }
    }

    /// Whether the file is a directory.
    pub fn is_directory(&self) -> bool {
        u32::from(self.mode()) & bindings::S_IFMT == bindings::S_IFDIR
    }

    /// The size of the file in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: the inode is valid.
        unsafe { bindings::helper_i_size_read(self.as_raw()) as u64 }
    }

    /// The superblock that the inode belongs to.
    pub fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: by the type invariant.
        unsafe { SuperBlock::from_raw((*self.as_raw()).i_sb) }
    }

    /// The filesystem's own data for this inode.
    pub fn data(&self) -> &T::InodeData {
        &self.both().1
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.both().0
    }

    fn both(&self) -> &(Shared, T::InodeData) {
        // SAFETY: by the type invariant.
        unsafe { (*self.as_raw().cast::<Slot<T>>()).data.assume_init_ref() }
    }

    pub(crate) fn lock(&self) -> &RwSemaphore {
        // SAFETY: the semaphore is initialized with the inode, and lives as long.
        unsafe { RwSemaphore::from_raw(&raw mut (*self.as_raw()).i_rwsem) }
    }

    /// Runs `change` with the inode locked. Fails with `EPERM` if the file is immutable or
    /// append-only.
    pub fn with_lock<R>(&self, change: impl FnOnce() -> Result<R>) -> Result<R> {
        let _lock = self.lock().write(0);
        self.require_changeable().and_then(|()| change())
    }

    /// Fails with `EPERM` if the file is immutable.
    #[inline(always)]
    pub(crate) fn require_mutable(&self) -> Result {
        // SAFETY: the inode is valid.
        match unsafe { (*self.as_raw()).i_flags } & bindings::S_IMMUTABLE {
            0 => Ok(()),
            _ => Err(EPERM),
        }
    }

    /// Fails with `EPERM` if the file is immutable or append-only.
    pub(crate) fn require_changeable(&self) -> Result {
        // SAFETY: the inode is valid.
        let flags = unsafe { (*self.as_raw()).i_flags };
        (flags & (bindings::S_IMMUTABLE | bindings::S_APPEND) == 0)
            .then_some(())
            .ok_or(EPERM)
    }

    /// The lifetime hint that `F_SET_RW_HINT` has set on the file, if any.
    #[inline]
    pub fn lifetime(&self) -> Option<Lifetime> {
        // SAFETY: the inode is valid. The VFS too reads and writes the field without a lock.
        match unsafe { (&raw const (*self.as_raw()).i_write_hint).read_volatile() } {
            bindings::rw_hint_WRITE_LIFE_NOT_SET => None,
            bindings::rw_hint_WRITE_LIFE_SHORT => Some(Lifetime::Short),
            bindings::rw_hint_WRITE_LIFE_LONG | bindings::rw_hint_WRITE_LIFE_EXTREME => {
                Some(Lifetime::Long)
            }
            _ => Some(Lifetime::Middling),
        }
    }

    /// Copies the size and the modification and change times from `state`. The inode should be
    /// locked.
    pub fn set_contents(&self, state: &InodeState) {
        self.set_size(state.size);
        self.set_modified(state.modified);
        self.set_changed(state.changed);
    }

    /// Sets the size. The inode should be locked.
    pub fn set_size(&self, size: u64) {
        // SAFETY: the inode is valid. Readers of the size expect it to change.
        unsafe { bindings::helper_i_size_write(self.as_raw(), size.min(i64::MAX as u64) as i64) };
    }

    /// Copies the link count and the change time from `state`. The inode should be locked.
    pub fn set_links(&self, state: &InodeState) {
        self.set_link_count(state.links);
        self.set_changed(state.changed);
    }

    /// Sets the count of links. The inode should be locked.
    pub fn set_link_count(&self, links: u32) {
        // SAFETY: the inode is valid. Readers of the count expect it to change.
        unsafe { bindings::set_nlink(self.as_raw(), links) };
    }
}

pub(crate) fn create_cache<T: FileSystem>() -> Result<NonNull<bindings::kmem_cache>> {
    /// # Safety
    ///
    /// `slot` must be a new object of the cache.
    unsafe extern "C" fn construct(slot: *mut c_void) {
        // SAFETY: a slot starts with an inode.
        unsafe { bindings::inode_init_once(slot.cast()) }
    }
    let (size, align) = (
        size_of::<Slot<T>>().try_into()?,
        align_of::<Slot<T>>().try_into()?,
    );
    // SAFETY: the name is static, and the constructor fits objects of this size.
    NonNull::new(unsafe {
        bindings::helper_kmem_cache_create(
            T::INODE_CACHE.as_char_ptr(),
            size,
            align,
            Some(construct),
        )
    })
    .ok_or(ENOMEM)
}

/// # Safety
///
/// Only the VFS may call this, for a superblock of `T`.
pub(crate) unsafe extern "C" fn allocate<T: FileSystem>(
    sb: *mut bindings::super_block,
) -> *mut bindings::inode {
    // SAFETY: the cache is that of `Slot<T>`, and a new object is ours.
    unsafe {
        let slot = bindings::helper_alloc_inode_sb(sb, Registration::<T>::of((*sb).s_type).cache())
            .cast::<Slot<T>>();
        if !slot.is_null() {
            (*slot).data.write(Default::default());
            // `free` looks at the mode even if the VFS fails to initialize the inode.
            (*slot.cast::<bindings::inode>()).i_mode = 0;
        }
        slot.cast()
    }
}

/// # Safety
///
/// Only the VFS may call this, for an inode of `T` that has no reference left.
pub(crate) unsafe extern "C" fn evict<T: FileSystem>(raw: *mut bindings::inode) {
    // SAFETY: the inode is ours, and meets the invariant until `destroy`.
    let (inode, links) = unsafe { (Inode::<T>::from_raw(raw), (*raw).__bindgen_anon_1.i_nlink) };
    if inode.was_mapped() {
        let evictions = &inode.super_block().mounted().mapped_evictions;
        evictions.fetch_add(1, SeqCst);
        inode.release_mappings(links > 0);
        evictions.fetch_sub(1, SeqCst);
    } else {
        inode.release_mappings(links > 0);
    }
    // The filesystem is given the number and not the inode, because it could take a new reference
    // to an inode that is being evicted.
    let (sb, number) = (inode.super_block(), inode.number());
    if inode.was_mapped() {
        T::unmapped_for_good(sb, number, inode.data());
    }
    if links == 0 && T::check(sb).is_ok() {
        T::delete(sb, number);
    }
    // SAFETY: the inode is being evicted, and has no pages.
    unsafe { bindings::clear_inode(raw) };
}

/// # Safety
///
/// Only the VFS may call this, once, for an inode that [`allocate`] made.
pub(crate) unsafe extern "C" fn destroy<T: FileSystem>(raw: *mut bindings::inode) {
    // SAFETY: the data is initialized. Only an RCU path walk can still see the inode, and the
    // operations that it calls do not use the data.
    unsafe { (*raw.cast::<Slot<T>>()).data.assume_init_drop() }
}

/// # Safety
///
/// Only the VFS may call this, a grace period after [`destroy`].
pub(crate) unsafe extern "C" fn free(raw: *mut bindings::inode) {
    // SAFETY: nothing can see the inode. A symlink's target is null or was allocated for it alone,
    // and `kfree` takes an object of any slab cache.
    unsafe {
        if u32::from((*raw).i_mode) & bindings::S_IFMT == bindings::S_IFLNK {
            bindings::kfree(
                ptr::replace(&raw mut (*raw).__bindgen_anon_5.i_link, ptr::null_mut()).cast(),
            );
        }
        bindings::kfree(raw.cast());
    }
}
