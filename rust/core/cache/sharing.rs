// SPDX-License-Identifier: GPL-2.0

//! One cached copy of what clones share.
//!
//! A frozen object has pages of its own, and a read of a file copies from those for what the file
//! shares. A page in the file's own store always comes first, so sharing is never needed for the right
//! bytes: whenever a shared page is in doubt, the file reads its own. No mapping of the file's store
//! ever shows a frozen object's page.

use super::shared_pages::SharedPages;
use super::{Cache, CachedFile, PageStore};
use crate::afs::Afs;
use crate::error::Result;
use crate::units::{Ino, PageNo};
use core::ops::Range;
use core::sync::atomic::{fence, Ordering::Acquire};

/// Where some pages of a file are cached.
pub enum PageSource<S: PageStore> {
    /// In its own store, up to this page.
    Own(PageNo),
    /// In a frozen object's, but for those that its own has.
    Frozen(SharedPages<S::FrozenFile>),
}

impl<F> SharedPages<F> {
    /// Whether the frozen object's page is the file's. Ask after it is filled: it may have been read
    /// after its bytes were freed.
    pub fn holds<S: PageStore>(&self, file: &CachedFile<S>, number: PageNo) -> bool {
        let is_own = file.store.has(number);
        // A flush expires shared pages before it lets go of its pages.
        fence(Acquire);
        !is_own && file.sharing_version() == self.version
    }
}

impl<S: PageStore> CachedFile<S> {
    /// Whether any of its pages can have another [`PageSource`] than its own store.
    pub fn may_share(&self) -> bool {
        self.sharing.possible.load(Acquire)
    }

    /// Changes when its [`SharedPages`] expire.
    pub fn sharing_version(&self) -> usize {
        self.sharing.version.load(Acquire)
    }
}

impl<A: Afs<File = Ino>, S: PageStore> Cache<A, S> {
    /// The first run of pages from `from` on that lie whole in one share, its frozen object, and
    /// the first page there.
    pub(super) fn shared_pages(
        &self,
        file: &CachedFile<S>,
        from: PageNo,
    ) -> Result<Option<(Range<PageNo>, Ino, PageNo)>> {
        if !file.may_share() {
            return Ok(None);
        }
        let truncation = file.truncation.lock().unwrap_or(u64::MAX);
        let mut from = from.0.saturating_mul(Self::PAGE);
        while from < truncation {
            let Some(share) = self.lower.share(&file.ino, from)? else { break };
            let start = share.range.start.next_multiple_of(Self::PAGE);
            let pages = Self::locate(start).0..Self::locate(share.range.end.min(truncation)).0;
            let (first, within) = Self::locate(share.offset + (start - share.range.start));
            // A frozen object keeps its source's offsets, which a 32-bit page cache may not reach.
            let end = first.0 + pages.end.0.saturating_sub(pages.start.0);
            if !pages.is_empty() && within == 0 && usize::try_from(end).is_ok() {
                return Ok(Some((pages, share.object.as_frozen_file(), first)));
            }
            from = share.range.end;
        }
        Ok(None)
    }

    /// Where the run of pages from `from` on that the file does not share ends.
    pub fn end_of_own_pages(&self, file: &CachedFile<S>, from: PageNo) -> Result<PageNo> {
        Ok(self.shared_pages(file, from)?.map_or(PageNo(u64::MAX), |(pages, ..)| pages.start))
    }

    /// Where a page is cached, with those after it.
    pub fn page_source(&self, file: &CachedFile<S>, number: PageNo) -> Result<PageSource<S>> {
        let version = file.sharing_version();
        if !file.may_share() {
            return Ok(PageSource::Own(PageNo(u64::MAX)));
        }
        if version % 2 == 1 {
            return Ok(PageSource::Own(PageNo(number.0 + 1)));
        }
        let fits = |shared: &&SharedPages<S::FrozenFile>| {
            shared.version == version && shared.pages.contains(&number)
        };
        if let Some(shared) = file.sharing.runs.lock().latest.as_ref().filter(fits) {
            return Ok(PageSource::Frozen(shared.clone()));
        }
        match self.shared_pages(file, number)? {
            Some((pages, object, first)) if pages.contains(&number) => {
                let shared =
                    SharedPages { frozen: file.store.frozen(object)?, pages, first, version };
                let replaced = file.sharing.runs.lock().latest.replace(shared.clone());
                drop(replaced);
                Ok(PageSource::Frozen(shared))
            }
            later => Ok(PageSource::Own(later.map_or(PageNo(u64::MAX), |(pages, ..)| pages.start))),
        }
    }
}
