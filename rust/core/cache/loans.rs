// SPDX-License-Identifier: GPL-2.0

//! One cached copy of what clones share.
//!
//! A frozen object has pages of its own, and a read of a file *borrows* those for what it shares.
//! A page in the file's own store always comes first, so borrowing is never needed for the right
//! bytes: whenever a loan is in doubt, the file reads its own page. No mapping of the file's store
//! ever shows a borrowed page.

use super::text::Text;
use super::{Cache, CachedFile, PageStore};
use crate::afs::{Afs, Inode};
use crate::error::Result;
use crate::lock_order;
use crate::platform::Mutex;
use crate::units::{Ino, PageNo};
use core::ops::Range;
use core::sync::atomic::{fence, AtomicBool, AtomicUsize, Ordering::*};

/// Where some pages of a file are cached.
pub enum Home<S: PageStore> {
    /// In its own store, up to this page.
    Own(PageNo),
    /// In a frozen object's, but for those that its own has.
    Borrowed(Loan<S>),
}

/// Pages of a file that show those of a frozen object, until the file's shares change.
pub struct Loan<S: PageStore> {
    /// The frozen object.
    pub lender: S::Lender,
    /// The file's pages.
    pub pages: Range<PageNo>,
    /// The lender's page for the first of them.
    pub(super) first: PageNo,
    /// The [`CachedFile::loan_version`] for which it holds.
    pub version: usize,
}

impl<S: PageStore> Clone for Loan<S> {
    fn clone(&self) -> Self {
        Self { lender: self.lender.clone(), pages: self.pages.clone(), ..*self }
    }
}

impl<S: PageStore> Loan<S> {
    /// The lender's page for one of the file's.
    pub fn page_for(&self, number: PageNo) -> PageNo {
        PageNo(self.first.0 + (number.0 - self.pages.start.0))
    }

    /// Whether the lender's page is the file's. Ask after it is filled: it may have been read
    /// after its bytes were freed.
    pub fn holds(&self, file: &CachedFile<S>, number: PageNo) -> bool {
        let is_own = file.store.has(number);
        // A flush expires loans before it lets go of its pages.
        fence(Acquire);
        !is_own && file.loan_version() == self.version
    }
}

/// What one file has borrowed.
pub(super) struct Loans<S: PageStore> {
    /// Whether the file may have shares. All else is idle until then.
    possible: AtomicBool,
    /// Whether it is [`Inode::is_plain`], and no call is under way that could end this.
    pub(super) is_plain: AtomicBool,
    /// Rises when loans expire, and is odd while the lower layer changes the file behind its pages.
    version: AtomicUsize,
    pub(super) books: Mutex<Books<S>>,
}

pub(super) struct Books<S: PageStore> {
    /// The last loan, which saves most reads a look into the index.
    latest: Option<Loan<S>>,
    pub(super) text: Option<Text<S>>,
}

impl<S: PageStore> Loans<S> {
    pub(super) fn new(inode: &Inode) -> Result<Self> {
        let books = Books { latest: None, text: None };
        Ok(Self {
            possible: AtomicBool::new(inode.shares_end > 0),
            is_plain: AtomicBool::new(inode.is_plain()),
            version: AtomicUsize::new(0),
            books: Mutex::new(lock_order::LOANS, books)?,
        })
    }

    /// Says that the file may have shares from now on.
    pub(super) fn allow(&self) {
        self.is_plain.store(false, Release);
        self.possible.store(true, Release);
    }

    pub(super) fn expire(&self) {
        self.version.fetch_add(2, AcqRel);
    }

    /// Runs `change`, which needs the file's gate, with no loan good or to be had.
    pub(super) fn suspended<T>(&self, change: impl FnOnce() -> T) -> T {
        self.version.fetch_add(1, AcqRel);
        let result = change();
        self.version.fetch_add(1, AcqRel);
        result
    }
}

impl<S: PageStore> CachedFile<S> {
    /// Whether any of its pages can have another [`Home`] than its own store.
    pub fn may_borrow(&self) -> bool {
        self.loans.possible.load(Acquire)
    }

    /// Changes when its loans expire.
    pub fn loan_version(&self) -> usize {
        self.loans.version.load(Acquire)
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
        if !file.may_borrow() {
            return Ok(None);
        }
        let limit = file.limit.lock().unwrap_or(u64::MAX);
        let mut from = from.0.saturating_mul(Self::PAGE);
        while from < limit {
            let Some(share) = self.lower.share(&file.ino, from)? else { break };
            let start = share.range.start.next_multiple_of(Self::PAGE);
            let pages = Self::locate(start).0..Self::locate(share.range.end.min(limit)).0;
            let (first, within) = Self::locate(share.offset + (start - share.range.start));
            if !pages.is_empty() && within == 0 {
                return Ok(Some((pages, share.object.as_file(), first)));
            }
            from = share.range.end;
        }
        Ok(None)
    }

    /// Where the run of pages from `from` on that the file cannot borrow ends.
    pub fn end_of_own_pages(&self, file: &CachedFile<S>, from: PageNo) -> Result<PageNo> {
        Ok(self.shared_pages(file, from)?.map_or(PageNo(u64::MAX), |(pages, ..)| pages.start))
    }

    /// Where a page is cached, with those after it.
    pub fn home(&self, file: &CachedFile<S>, number: PageNo) -> Result<Home<S>> {
        let version = file.loan_version();
        if !file.may_borrow() {
            return Ok(Home::Own(PageNo(u64::MAX)));
        }
        if version % 2 == 1 {
            return Ok(Home::Own(PageNo(number.0 + 1)));
        }
        let fits = |loan: &&Loan<S>| loan.version == version && loan.pages.contains(&number);
        if let Some(loan) = file.loans.books.lock().latest.as_ref().filter(fits) {
            return Ok(Home::Borrowed(loan.clone()));
        }
        match self.shared_pages(file, number)? {
            Some((pages, object, first)) if pages.contains(&number) => {
                let loan = Loan { lender: file.store.lender(object)?, pages, first, version };
                let replaced = file.loans.books.lock().latest.replace(loan.clone());
                drop(replaced);
                Ok(Home::Borrowed(loan))
            }
            later => Ok(Home::Own(later.map_or(PageNo(u64::MAX), |(pages, ..)| pages.start))),
        }
    }
}
