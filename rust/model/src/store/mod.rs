// SPDX-License-Identifier: GPL-2.0

//! What Linux is to the Cache, on the host.
//!
//! - `pages`: [`MemoryStore`], one file's pages in a map.
//! - `memory`: those pages by address.
//! - [`Files`]: the Cache with its table of inodes in use, and loads and stores through mappings.

mod memory;
mod pages;

pub use memory::Memory;
pub use pages::{MemoryPage, MemoryStore};

use glintfs_core::afs::Afs;
use glintfs_core::cache::{Cache, CachedFile, Flushed, Page, PageStore, Registry};
use glintfs_core::units::{Ino, PageNo};
use glintfs_core::{Error, Result};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// What a store needs of its volume.
pub trait Owner<const PAGE: usize>: Send + Sync {
    /// The one `File` of an inode.
    fn file(&self, ino: Ino) -> Result<File<PAGE>>;

    /// Writes back every file in use. One that fails stays dirty, and its next `fsync` tries again.
    fn make_space(&self);

    /// Ends the rewrites that hold back much space.
    fn flush_large_truncations(&self);

    /// Where pages get their addresses.
    fn memory(&self) -> &Memory;
}

/// An inode in use, with pages of `PAGE` bytes.
pub type File<const PAGE: usize> = Arc<CachedFile<MemoryStore<PAGE>>>;

/// A Cache above `A`, and the inodes that are in use.
pub struct Files<A, const PAGE: usize> {
    cache: Cache<A, MemoryStore<PAGE>>,
    /// Never held across a call of the Cache, so shuttle need not know of it.
    table: Mutex<BTreeMap<Ino, File<PAGE>>>,
    forced_flushes: AtomicU64,
    memory: Memory,
    this: Weak<Self>,
}

impl<A: Afs<File = Ino> + Send + Sync + 'static, const PAGE: usize> Files<A, PAGE> {
    /// Puts a Cache above `lower`, with room for `slots` in its registry.
    pub fn new(lower: A, slots: usize) -> Result<Arc<Self>> {
        Self::with_registry(lower, Registry::new(slots, PAGE)?)
    }

    /// The same with any registry.
    pub fn with_registry(lower: A, registry: Registry) -> Result<Arc<Self>> {
        let cache = Cache::new(lower, registry)?;
        Ok(Arc::new_cyclic(|this| Self {
            cache,
            table: Mutex::default(),
            forced_flushes: AtomicU64::new(0),
            memory: Memory::default(),
            this: this.clone(),
        }))
    }

    /// The Cache.
    pub fn cache(&self) -> &Cache<A, MemoryStore<PAGE>> {
        &self.cache
    }

    /// The one `File` of an inode. It stays in the table until [`Files::remove`].
    pub fn get(&self, ino: Ino) -> Result<File<PAGE>> {
        if let Some(file) = self.table().get(&ino) {
            return Ok(file.clone());
        }
        let inode = self.cache.inode(ino)?;
        let file = CachedFile::new(&inode, MemoryStore::new(&inode, self.this.clone()))?;
        Ok(self.table().entry(ino).or_insert(Arc::new(file)).clone())
    }

    /// Takes an inode out of the table, and drops what it had not flushed.
    pub fn remove(&self, ino: Ino) {
        let file = self.table().remove(&ino);
        file.inspect(|file| self.cache.forget(file));
    }

    /// Every inode in use.
    pub fn all(&self) -> Vec<File<PAGE>> {
        self.table().values().cloned().collect()
    }

    /// Stores bytes into one page through a shared mapping, taking the faults that Linux would.
    /// `Error::Fault` stands for `SIGBUS` past the end of the file.
    pub fn store_mapped(&self, file: &File<PAGE>, offset: u64, bytes: &[u8]) -> Result<()> {
        let (number, start) = (PageNo(offset / PAGE as u64), offset as usize % PAGE);
        let base = offset - start as u64;
        while base < file.store().size() {
            let mut page = match file.store().find(number).filter(MemoryPage::is_writable) {
                Some(page) => page,
                None => {
                    drop(self.cache.filled_page(file, number)?);
                    let Some(page) = self.cache.map_for_write(file, number)? else { continue };
                    page
                }
            };
            page.make_writable();
            page.copy_in(start, bytes);
            return Ok(());
        }
        Err(Error::Fault)
    }

    /// Stores bytes as direct I/O into a mapping does, with a flush while it has the page pinned.
    pub fn store_pinned(&self, file: &File<PAGE>, offset: u64, bytes: &[u8]) -> Result<()> {
        let page = || file.store().find(PageNo(offset / PAGE as u64)).ok_or(Error::Fault);
        self.store_mapped(file, offset, &[])?;
        page()?.pin();
        self.cache.flush(file)?;
        let mut page = page()?;
        page.copy_in(offset as usize % PAGE, bytes);
        page.unpin();
        Ok(())
    }

    /// Loads the start of a page through a mapping, taking the fault that Linux would.
    pub fn load_mapped(&self, file: &File<PAGE>, number: PageNo, bytes: &mut [u8]) -> Result<()> {
        self.cache.filled_page(file, number)?.read(0, bytes);
        Ok(())
    }

    /// The same through a new text mapping of the whole file.
    pub fn load_text(&self, file: &File<PAGE>, number: PageNo, bytes: &mut [u8]) -> Result<()> {
        let Some(shared) = self.cache.begin_text_mapping(file, PageNo(0)..PageNo(u64::MAX))? else {
            return self.load_mapped(file, number, bytes);
        };
        let mut load = || loop {
            let version = file.sharing_version();
            let is_known = version == shared.version && shared.pages.contains(&number);
            if !is_known && self.cache.text_run(file, shared.frozen.ino(), number)?.is_none() {
                return self.load_mapped(file, number, bytes);
            }
            self.load_mapped(&shared.frozen, number, bytes)?;
            if file.sharing_version() == version {
                return Ok(());
            }
        };
        let loaded = load();
        file.end_text_mapping();
        loaded
    }

    /// Flushes every file in use.
    pub fn write_back_all(&self) -> Result<()> {
        self.each_dirty_file(|file| self.cache.flush(file))
    }

    fn each_dirty_file(&self, flush: impl Fn(&File<PAGE>) -> Result<Flushed>) -> Result<()> {
        let mut result = Ok(());
        // Like Linux, it knows only of the files that have asked.
        for file in self.all().iter().filter(|file| file.store().take_write_back_request()) {
            if let Err(error) = flush(file) {
                file.store().request_write_back();
                result = Err(error);
            }
        }
        result
    }

    /// How often that was done for lack of space.
    pub fn forced_flushes(&self) -> u64 {
        self.forced_flushes.load(Ordering::Relaxed)
    }

    fn table(&self) -> MutexGuard<'_, BTreeMap<Ino, File<PAGE>>> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<A: Afs<File = Ino> + Send + Sync + 'static, const PAGE: usize> Owner<PAGE> for Files<A, PAGE> {
    fn file(&self, ino: Ino) -> Result<File<PAGE>> {
        self.get(ino)
    }

    fn make_space(&self) {
        self.forced_flushes.fetch_add(1, Ordering::Relaxed);
        _ = self.each_dirty_file(|file| self.cache.write_back_all(file));
    }

    fn flush_large_truncations(&self) {
        self.all().iter().for_each(|file| _ = self.cache.flush_large_truncation(file));
    }

    fn memory(&self) -> &Memory {
        &self.memory
    }
}
