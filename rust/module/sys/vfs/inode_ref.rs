// SPDX-License-Identifier: GPL-2.0

//! An inode's way into memory: [`Blank`], then [`InodeRef`].

use super::{dir_ops, file_ops, inode_ops, page_ops};
use super::{FileSystem, Inode, RawInode, SuperBlock, Times, Types};
use crate::c;
use crate::errno::{Result, ENOMEM};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::{self, NonNull};
use kernel::alloc::{flags::GFP_KERNEL, KBox};

/// An inode as it is stored.
pub struct Description {
    /// Tells it from another inode with its number.
    pub generation: u32,
    /// Its type and permissions.
    pub mode: u16,
    /// Its user and group.
    pub owner: (u32, u32),
    /// Its count of links.
    pub links: u32,
    /// Its size.
    pub size: u64,
    /// A device node's major and minor number.
    pub device: (u32, u32),
    /// `FS_*_FL`.
    pub flags: u32,
    /// Its times.
    pub times: Times,
}

/// An inode that has its number and nothing else. Others who want it wait.
///
/// # Invariants
///
/// It holds a reference to an inode of `T` that is `I_NEW` and has no data.
pub struct Blank<T>(*mut c::inode, PhantomData<T>);

impl<T: FileSystem> Blank<T> {
    /// # Safety
    ///
    /// `inode` keeps the invariant, and its reference is handed over.
    pub(super) unsafe fn from_raw(inode: *mut c::inode) -> Self {
        Self(inode, PhantomData)
    }

    /// Fills the inode in. The data that `make` returns is the only place for its [`Host`].
    pub fn finish(
        self,
        stored: &Description,
        make: impl FnOnce(Host<T>) -> Result<T::InodeData>,
    ) -> Result<InodeRef<T>> {
        let raw = self.0;
        // SAFETY: Nothing else uses a new inode. Until the data is there, `i_private` only shows
        // that a host exists.
        unsafe {
            let inode = RawInode::from_raw(raw);
            inode.set_size(stored.size);
            (*raw).i_private = NonNull::dangling().as_ptr();
            let data = make(Host(raw, PhantomData)).and_then(|it| Ok(KBox::new(it, GFP_KERNEL)?));
            (*raw).i_private = KBox::into_raw(data.inspect_err(|_| assert_no_host(raw))?).cast();
            ((*raw).i_mode, (*raw).i_generation) = (stored.mode, stored.generation);
            c::i_uid_write(raw, stored.owner.0);
            c::i_gid_write(raw, stored.owner.1);
            inode.set_links(stored.links);
            inode.enforce(stored.flags);
            inode.set_accessed(stored.times.access);
            inode.set_modified(stored.times.modify);
            inode.set_changed(stored.times.change);
            set_operations::<T>(raw, stored.device);
        }
        Ok(InodeRef { inode: ManuallyDrop::new(self).0, is_new: true, of: PhantomData })
    }
}

impl<T> Drop for Blank<T> {
    fn drop(&mut self) {
        // SAFETY: The invariant.
        unsafe { c::iget_failed(self.0) };
    }
}

/// # Safety
///
/// `inode` is new, and has its mode.
unsafe fn set_operations<T: FileSystem>(inode: *mut c::inode, (major, minor): (u32, u32)) {
    // SAFETY: Nothing else uses a new inode, and the tables are static.
    unsafe {
        (*inode).i_op = &inode_ops::Tables::<T>::COMMON;
        match (*inode).i_mode & c::S_IFMT {
            c::S_IFREG => {
                (*inode).i_op = &inode_ops::Tables::<T>::FILE;
                c::inode_set_fop(inode, file_ops::table::<T>());
                (*inode).i_data.a_ops = page_ops::table::<T>();
                // Pages are added with the file system's locks held.
                c::mapping_set_gfp_mask((*inode).i_mapping, c::GFP_HIGHUSER_MOVABLE & !c::__GFP_FS);
            }
            c::S_IFDIR => {
                (*inode).i_op = dir_ops::inode_table::<T>();
                c::inode_set_fop(inode, dir_ops::file_table::<T>());
            }
            c::S_IFLNK => (*inode).i_op = &inode_ops::Tables::<T>::LINK,
            _ => c::init_special_inode(inode, (*inode).i_mode, major << c::MINORBITS | minor),
        }
    }
}

/// How an inode's data refers to the inode. A counted reference would keep both for ever.
///
/// # Invariants
///
/// The inode is valid: its `i_private` is not null while this exists, and it is not freed so.
pub struct Host<T>(*mut c::inode, PhantomData<T>);

// SAFETY: Any task may use an inode.
unsafe impl<T> Send for Host<T> {}
// SAFETY: Any task may use an inode.
unsafe impl<T> Sync for Host<T> {}

impl<T: Types> Host<T> {
    /// The inode's volume.
    pub fn super_block(&self) -> &SuperBlock<T> {
        // SAFETY: The invariant, and a volume outlives its inodes.
        unsafe { SuperBlock::from_raw((*self.0).i_sb) }
    }

    /// Asks for a call of `write_inode` some time soon, unless the inode is still new.
    pub fn mark_dirty(&self) {
        // SAFETY: The invariant, and an inode that is not new has its data.
        unsafe {
            if c::inode_state(self.0) & c::I_NEW == 0 {
                Inode::<T>::from_raw(self.0).mark_dirty();
            }
        }
    }
}

impl<T> Deref for Host<T> {
    type Target = RawInode;

    fn deref(&self) -> &RawInode {
        // SAFETY: The invariant.
        unsafe { RawInode::from_raw(self.0) }
    }
}

impl<T> Drop for Host<T> {
    fn drop(&mut self) {
        // SAFETY: The invariant.
        unsafe { (*self.0).i_private = ptr::null_mut() };
    }
}

/// Stops the kernel rather than free an inode whose [`Host`] has escaped from its data.
///
/// # Safety
///
/// `inode` is valid.
pub(super) unsafe fn assert_no_host(inode: *mut c::inode) {
    // SAFETY: The caller's promise.
    assert!(unsafe { (*inode).i_private }.is_null());
}

/// A counted reference to an inode.
///
/// # Invariants
///
/// The inode keeps the invariant of [`Inode<T>`]. If `is_new`, it is `I_NEW` and ours to unlock.
pub struct InodeRef<T> {
    inode: *mut c::inode,
    is_new: bool,
    of: PhantomData<T>,
}

impl<T: FileSystem> InodeRef<T> {
    /// The inode with this number. `load` is called if it is not in memory.
    pub fn get(
        sb: &SuperBlock<T>,
        number: u64,
        load: impl FnOnce(Blank<T>) -> Result<Self>,
    ) -> Result<Self> {
        // SAFETY: `iget_locked` gives a reference, to an inode that is either finished or new.
        unsafe {
            let inode = NonNull::new(c::iget_locked(sb.as_raw(), number as usize));
            let inode = inode.ok_or(ENOMEM)?.as_ptr();
            match c::inode_state(inode) & c::I_NEW {
                0 => Ok(Self { inode, is_new: false, of: PhantomData }),
                _ => load(Blank::from_raw(inode)),
            }
        }
    }
}

impl<T> InodeRef<T> {
    /// Lets others use the inode, and keeps the reference.
    pub fn published(mut self) -> Self {
        self.publish();
        self
    }

    /// Hands the reference over, once others may use the inode.
    pub(super) fn into_raw(self) -> *mut c::inode {
        ManuallyDrop::new(self).publish()
    }

    /// Hands the reference to a negative dentry.
    ///
    /// # Safety
    ///
    /// `dentry` is negative, and the caller's to fill.
    pub(super) unsafe fn instantiate(self, dentry: *mut c::dentry) {
        let this = ManuallyDrop::new(self);
        // SAFETY: The invariant, and the caller's promise.
        unsafe {
            match this.is_new {
                true => c::d_instantiate_new(dentry, this.inode),
                false => c::d_instantiate(dentry, this.inode),
            }
        }
    }

    fn publish(&mut self) -> *mut c::inode {
        if core::mem::take(&mut self.is_new) {
            // SAFETY: The invariant.
            unsafe { c::unlock_new_inode(self.inode) };
        }
        self.inode
    }
}

// SAFETY: Any task may use an inode, and drop a reference to it.
unsafe impl<T> Send for InodeRef<T> {}
// SAFETY: Any task may use an inode.
unsafe impl<T> Sync for InodeRef<T> {}

impl<T> Clone for InodeRef<T> {
    fn clone(&self) -> Self {
        // SAFETY: This is a reference already.
        unsafe { c::ihold(self.inode) };
        Self { inode: self.inode, is_new: false, of: PhantomData }
    }
}

impl<T: Types> Deref for InodeRef<T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        // SAFETY: The invariant.
        unsafe { Inode::from_raw(self.inode) }
    }
}

impl<T> Drop for InodeRef<T> {
    fn drop(&mut self) {
        // SAFETY: The reference is ours, and this is its last use.
        unsafe { c::iput(self.publish()) };
    }
}
