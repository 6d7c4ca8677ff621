// SPDX-License-Identifier: GPL-2.0

//! Small rewrites: `O_TRUNC`, a few writes and the last close reach flash as one change.

use crate::browse::Volume;
use glintfs_core::afs::{Change, Inode, Run, Time, Times, BLOCK};
use glintfs_core::units::Ino;
use glintfs_core::{Afs, Result};
use std::collections::HashMap;
use std::time::{Duration, Instant};

/// The most that a file can have and still be rewritten whole.
const MOST_BYTES: u64 = 32 << 10;
/// Linux's default for the expiry of dirty data.
const EXPIRY: Duration = Duration::from_secs(30);

struct Rewrite {
    began: Instant,
    content: Vec<u8>,
    modified: Time,
    /// It holds a budget for each of so many blocks.
    budgets: u64,
}

#[derive(Default)]
pub struct Rewrites(HashMap<Ino, Rewrite>);

impl Rewrites {
    pub fn begin(&mut self, ino: Ino, modified: Time) {
        let (began, budgets) =
            self.0.get(&ino).map_or((Instant::now(), 0), |it| (it.began, it.budgets));
        self.0.insert(ino, Rewrite { began, content: Vec::new(), modified, budgets });
    }

    /// The content so far, if the file is being rewritten.
    pub fn content(&self, ino: Ino) -> Option<&[u8]> {
        self.0.get(&ino).map(|it| &it.content[..])
    }

    /// A stored inode as users see it.
    pub fn show(&self, stored: Inode) -> Inode {
        let Some(Rewrite { content, modified, .. }) = self.0.get(&stored.ino) else {
            return stored;
        };
        let (size, times) =
            (content.len() as u64, Times { modify: *modified, change: *modified, ..stored.times });
        Inode { size, allocated: size, times, ..stored }
    }

    /// Takes a write if it is part of a small rewrite, and there is room for both versions.
    pub fn take(&mut self, volume: &Volume<'_>, ino: Ino, run: Run<'_>, now: Time) -> bool {
        let end = run.offset.saturating_add(run.bytes.len() as u64);
        let size = self.content(ino).map_or(0, |it| it.len() as u64).max(end);
        let Some(content) = self.resize(volume, ino, size, now) else { return false };
        content[run.offset as usize..end as usize].copy_from_slice(run.bytes);
        true
    }

    /// The same for a new size. It gives the content then.
    pub fn resize(
        &mut self,
        volume: &Volume<'_>,
        ino: Ino,
        size: u64,
        now: Time,
    ) -> Option<&mut [u8]> {
        let rewrite = self.0.get_mut(&ino).filter(|_| size <= MOST_BYTES)?;
        while rewrite.budgets * BLOCK < size {
            volume.take_budget(BLOCK as u32, None).ok()?;
            rewrite.budgets += 1;
        }
        rewrite.content.resize(size as usize, 0);
        rewrite.modified = now;
        Some(&mut rewrite.content)
    }

    /// Ends a file's rewrite, if it has one. If that fails, the rewrite stays.
    pub fn store(&mut self, volume: &Volume<'_>, ino: Ino) -> Result<()> {
        let Some(Rewrite { content, budgets, .. }) = self.0.get(&ino) else { return Ok(()) };
        let times = Some(self.show(volume.inode(ino)?).times);
        let run = Some(Run { offset: 0, bytes: content }).filter(|_| !content.is_empty());
        let (truncate_to, runs) = (Some(0), run.as_slice());
        volume.change(
            &ino,
            &Change { truncate_to, runs, times, budgeted: true, ..Change::default() },
        )?;
        (0..*budgets).for_each(|_| volume.return_budget(BLOCK as u32));
        self.0.remove(&ino);
        Ok(())
    }

    pub fn store_expired(&mut self, volume: &Volume<'_>) -> Result<()> {
        self.store_if(volume, |it| it.began.elapsed() >= EXPIRY)
    }

    pub fn store_all(&mut self, volume: &Volume<'_>) -> Result<()> {
        self.store_if(volume, |_| true)
    }

    fn store_if(&mut self, volume: &Volume<'_>, is_due: impl Fn(&Rewrite) -> bool) -> Result<()> {
        let due = Vec::from_iter(self.0.iter().filter(|(_, it)| is_due(it)).map(|(ino, _)| *ino));
        due.into_iter().map(|ino| self.store(volume, ino)).fold(Ok(()), Result::and)
    }
}
