// SPDX-License-Identifier: GPL-2.0

//! An inode's way into memory: [`Blank`], then [`InodeRef`].

use super::inode_data::{attach_data, Host};
use super::{dir_ops, file_ops, inode_ops, page_ops};
use super::{FileSystem, Inode, KeptInode, RawInode, SuperBlock, Times, Types};
use crate::c;
use crate::compat::narrow_inode_number;
use crate::errno::{self, Result, ENOMEM};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::NonNull;

/// The largest size of a file. In a kernel of 32 bits, that is the most pages that can be numbered.
pub const MAX_FILE_SIZE: u64 = c::MAX_LFS_FILESIZE.unsigned_abs();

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
pub struct Blank<'a, T>(*mut c::inode, PhantomData<&'a SuperBlock<T>>);

impl<'a, T: FileSystem> Blank<'a, T> {
    /// # Safety
    ///
    /// `inode` keeps the invariant, its volume lasts for `'a`, and its reference is handed over.
    pub(super) unsafe fn from_raw(inode: *mut c::inode) -> Self {
        Self(inode, PhantomData)
    }

    /// Fills the inode in. The data that `make` returns is the only place for its [`Host`].
    /// `EOVERFLOW` if it is larger than the page cache of this kernel can hold.
    pub fn finish(
        self,
        stored: &Description,
        make: impl FnOnce(Host<T>) -> Result<T::InodeData>,
    ) -> Result<InodeRef<'a, T>> {
        let raw = self.0;
        if stored.size > MAX_FILE_SIZE {
            return Err(errno::overflow());
        }
        // SAFETY: The invariant. Nothing else uses a new inode.
        unsafe {
            let inode = RawInode::from_raw(raw);
            inode.set_size(stored.size);
            attach_data(raw, make)?;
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
        Ok(InodeRef { inode: ManuallyDrop::new(self).0, is_new: true, volume: PhantomData })
    }
}

impl<T> Drop for Blank<'_, T> {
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

/// A counted reference to an inode, which lasts no longer than the borrow of its volume.
///
/// # Invariants
///
/// The inode keeps the invariant of [`Inode<T>`]. If `is_new`, it is `I_NEW` and ours to unlock.
pub struct InodeRef<'a, T> {
    inode: *mut c::inode,
    is_new: bool,
    volume: PhantomData<&'a SuperBlock<T>>,
}

impl<'a, T: FileSystem> InodeRef<'a, T> {
    /// The inode with this number. `load` is called if it is not in memory.
    pub fn get(
        sb: &'a SuperBlock<T>,
        number: u64,
        load: impl FnOnce(Blank<'a, T>) -> Result<Self>,
    ) -> Result<Self> {
        // SAFETY: `iget_locked` gives a reference, to an inode that is either finished or new.
        unsafe {
            let inode = NonNull::new(c::iget_locked(sb.as_raw(), narrow_inode_number(number)?));
            let inode = inode.ok_or(ENOMEM)?.as_ptr();
            match c::inode_state(inode) & c::I_NEW {
                0 => Ok(Self { inode, is_new: false, volume: PhantomData }),
                _ => load(Blank::from_raw(inode)),
            }
        }
    }

    /// Lets others use the inode, and makes the reference one that can be stored.
    pub fn keep(self) -> KeptInode<T> {
        let sb = self.super_block().as_raw();
        // SAFETY: The reference is handed over, and its volume is borrowed.
        unsafe { KeptInode::from_raw(self.into_raw(sb)) }
    }

    /// Hands the reference over to something of the volume `sb`, once others may use the inode.
    pub(super) fn into_raw(self, sb: *mut c::super_block) -> *mut c::inode {
        // A dentry of another volume would keep the inode past its own unmount.
        assert!(self.super_block().as_raw() == sb);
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
            assert!(this.super_block().as_raw() == (*dentry).d_sb);
            match this.is_new {
                true => c::d_instantiate_new(dentry, this.inode),
                false => c::d_instantiate(dentry, this.inode),
            }
        }
    }
}

impl<T> InodeRef<'_, T> {
    fn publish(&mut self) -> *mut c::inode {
        if core::mem::take(&mut self.is_new) {
            // SAFETY: The invariant.
            unsafe { c::unlock_new_inode(self.inode) };
        }
        self.inode
    }
}

impl<T: Types> Deref for InodeRef<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        // SAFETY: The invariant.
        unsafe { Inode::from_raw(self.inode) }
    }
}

impl<T> Drop for InodeRef<'_, T> {
    fn drop(&mut self) {
        // SAFETY: The reference is ours, and this is its last use.
        unsafe { c::iput(self.publish()) };
    }
}
