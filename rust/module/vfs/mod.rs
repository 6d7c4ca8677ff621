// SPDX-License-Identifier: GPL-2.0

//! The VFS adapter: Linux's operations in terms of the Cache.
//!
//! It decides nothing about what is stored, or in which order. It translates types and errors, keeps
//! the VFS's copies of links and times in step, and holds what only Linux knows: mount options,
//! read-ahead, the flusher's timing, and which drivers work in a panic.
//!
//! Below the core:
//!
//! - `flash`: an MTD as the core's `Mtd`.
//! - `store`: an inode's `address_space` as the Cache's `PageStore`, with `spans` for its dirty pages.
//!
//! Above it:
//!
//! - `mounted`, `inode`: what hangs on a super block and on an inode.
//! - `mount`, `volume`, `names`, `attributes`, `content`, `sharing`, `text`, `rewrites`, `ioctl`,
//!   `sysfs`: the operations.
//! - `safe_sync`, `region`: what happens at a panic, and the memory that outlives a reset.
//!
//! The VFS inode holds the current size and times. Every other attribute is written through.

mod attributes;
mod content;
pub(crate) mod flash;
mod inode;
mod ioctl;
mod mount;
mod mounted;
mod names;
pub(crate) mod region;
mod rewrites;
mod safe_sync;
mod sharing;
mod spans;
pub(crate) mod store;
mod sysfs;
mod text;
mod volume;

use glintfs_sys::vfs::{FileSystem, Host, Types, PAGE_SIZE};

/// The file system type.
pub(crate) struct Glintfs;

impl Types for Glintfs {
    type Volume = mounted::Mounted;
    type InodeData = inode::InodeData;
}

impl FileSystem for Glintfs {}

/// One file's pages, size and times.
pub(crate) struct InodeStore(Host<Glintfs>);

/// All the layers of the core.
type Cache = glintfs_core::cache::Cache<glintfs_core::Volume<flash::Flash>, InodeStore>;
type SuperBlock = glintfs_sys::vfs::SuperBlock<Glintfs>;
type Inode = glintfs_sys::vfs::Inode<Glintfs>;
type InodeRef<'a> = glintfs_sys::vfs::InodeRef<'a, Glintfs>;

const PAGE: u64 = PAGE_SIZE as u64;
