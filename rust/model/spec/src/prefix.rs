// SPDX-License-Identifier: GPL-2.0

//! Write-prefix crash consistency: can some replay of these changes have left these bytes?
//!
//! A replay goes through the changes in order, and may stop after any of them.
//!
//! - A write is done for some prefix of its bytes. Once a byte is left out, no later write reaches
//!   past that offset, and the file does not grow past it.
//! - A truncation drops what lies past its size. It may or may not make the file longer.
//! - A store is done whole or not at all, and only if the earlier stores to its page were, and all
//!   that earlier writes put in that page or below.
//!
//! So each byte has seen the writes up to some point, and a higher byte has never seen more than a
//! lower one. [`explains`] walks up the file and gives up as few writes as it must.
//! `tests/prefix.rs` compares it with a list of all replays.

/// A change to a file's content.
#[derive(Clone, Debug)]
pub enum Change {
    /// Writes at least one byte at an offset.
    Write(usize, Vec<u8>),
    /// Stores through a mapping, within one page and within the file.
    Store(usize, Vec<u8>),
    /// Sets the size.
    Truncate(usize),
}

impl Change {
    /// Makes the whole change.
    pub fn apply(&self, content: &mut Vec<u8>) {
        content.resize(self.size_after(content.len()), 0);
        self.paint(0, content);
    }

    fn size_after(&self, size: usize) -> usize {
        match self {
            Self::Write(offset, bytes) => size.max(offset + bytes.len()),
            Self::Store(..) => size,
            Self::Truncate(size) => *size,
        }
    }

    /// Makes the change to a window on the file that begins at `start`.
    fn paint(&self, start: usize, window: &mut [u8]) {
        let end = start + window.len();
        match self {
            Self::Write(offset, bytes) | Self::Store(offset, bytes) => {
                let (from, to) = (start.max(*offset), end.min(offset + bytes.len()));
                if from < to {
                    window[from - start..to - start]
                        .copy_from_slice(&bytes[from - offset..to - offset]);
                }
            }
            Self::Truncate(size) => window[(*size).clamp(start, end) - start..].fill(0),
        }
    }
}

/// Whether some replay of `changes` on `base` gives `seen`, with pages of `page` bytes.
pub fn explains(base: &[u8], changes: &[&Change], seen: &[u8], page: usize) -> bool {
    // To stop anywhere else is the same as to go on and leave everything out.
    let stops = |&end: &usize| matches!(changes.get(end), None | Some(Change::Truncate(_)));
    (0..=changes.len()).rev().filter(stops).any(|end| {
        let replay = Replay { base, changes: &changes[..end], page };
        let mut pages = seen.chunks(page).zip((0..).step_by(page));
        let reach = pages.try_fold(end, |reach, (seen, start)| replay.page(start, seen, reach));
        reach.is_some_and(|reach| replay.explains_size(seen.len(), reach))
    })
}

/// A replay that goes through all of `changes`. A byte's *reach* is how many of them it has seen
/// the writes of.
struct Replay<'a> {
    base: &'a [u8],
    changes: &'a [&'a Change],
    page: usize,
}

impl Replay<'_> {
    /// The greatest reach that the last byte of a page can have, if the first has at most `reach`.
    fn page(&self, start: usize, seen: &[u8], reach: usize) -> Option<usize> {
        let is_here = |at: usize| at / self.page == start / self.page;
        let stores = (1..).zip(self.changes).filter_map(|(count, change)| {
            matches!(change, Change::Store(at, _) if is_here(*at)).then_some(count)
        });
        let with_stores = |stored| {
            let mut done = 0;
            if self.least_size(stored, start) > start + seen.len() {
                return None;
            }
            (stored..=reach).rev().find(|&reach| {
                let window = self.window(start, seen.len(), reach, stored);
                if window[done..] == seen[done..] {
                    return true;
                }
                done +=
                    window[done..].iter().zip(&seen[done..]).take_while(|(a, b)| a == b).count();
                false
            })
        };
        stores.chain([0]).filter_map(with_stores).max()
    }

    /// How far the file reaches if the first `count` changes have written all theirs to a page.
    fn least_size(&self, count: usize, start: usize) -> usize {
        let end = start + self.page;
        let sizes = (1..).zip(&self.changes[..count]).map(|(done, change)| match change {
            Change::Write(at, bytes) if *at < end => {
                self.after_cuts(end.min(at + bytes.len()), done)
            }
            _ => 0,
        });
        sizes.max().unwrap_or(0)
    }

    /// What the truncations from the change `from` on leave of a size.
    fn after_cuts(&self, size: usize, from: usize) -> usize {
        self.changes[from..].iter().fold(size, |size, change| match change {
            Change::Truncate(cut) => size.min(*cut),
            _ => size,
        })
    }

    /// Some bytes after every truncation, the writes among the first `reach` changes, and the
    /// stores among the first `stored`.
    fn window(&self, start: usize, len: usize, reach: usize, stored: usize) -> Vec<u8> {
        let old = self.base.get(start..).unwrap_or_default();
        let mut window = old[..len.min(old.len())].to_vec();
        window.resize(len, 0);
        for (index, change) in self.changes.iter().enumerate() {
            match change {
                Change::Write(..) if index >= reach => {}
                Change::Store(..) if index >= stored => {}
                _ => change.paint(start, &mut window),
            }
        }
        window
    }

    /// Whether the file can have `size`, if its last byte has `reach`.
    fn explains_size(&self, size: usize, reach: usize) -> bool {
        let (least, mut whole) = (self.after_cuts(self.base.len(), 0), self.base.len());
        let mut grows_to_it = (1..).zip(&self.changes[..reach]).map(|(done, change)| {
            whole = change.size_after(whole);
            let ends_inside = matches!(change, Change::Write(at, bytes)
                if (at + 1..=at + bytes.len()).contains(&size));
            self.after_cuts(if ends_inside { size } else { whole }, done) == size
        });
        size == least || (size > least && grows_to_it.any(|grows| grows))
    }
}
