// SPDX-License-Identifier: GPL-2.0

//! Write buffers: each holds the one page of its block that is being filled.

use crate::ebm::{BlockWrite, Layout};
use crate::error::{Error, Result};
use crate::format::Tag;
use crate::store::read::{PageBuffer, Reader};
use crate::units::Leb;

/// Which of the four logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Head {
    /// The journal, with new data.
    Hot,
    /// Data that garbage collection moved.
    Cold,
    /// Index nodes.
    Index,
    /// The second copy of each index node.
    Mirror,
}

impl Head {
    /// Every log.
    pub const ALL: [Self; 4] = [Self::Hot, Self::Cold, Self::Index, Self::Mirror];
    /// The two logs of the index, which always stand at the same offset in their blocks.
    pub const OF_INDEX: [Self; 2] = [Self::Index, Self::Mirror];

    /// The tag of its blocks.
    pub fn tag(self) -> Tag {
        match self {
            Self::Hot => Tag::Journal,
            Self::Cold => Tag::Cold,
            Self::Index | Self::Mirror => Tag::Index,
        }
    }
}

/// Turns a log's bytes into programs of whole pages.
pub struct WriteBuffer {
    tag: Tag,
    /// The hot log has none. It fills the reader's open page, since new data is read before it is
    /// programmed.
    own: Option<PageBuffer>,
}

impl WriteBuffer {
    /// A buffer with no open block.
    pub fn new(head: Head, layout: Layout) -> Result<Self> {
        let own = (head != Head::Hot).then(|| PageBuffer::new(layout)).transpose()?;
        Ok(Self { tag: head.tag(), own })
    }

    /// Starts at the first page of a block that is not programmed.
    pub fn open<B: BlockWrite>(&mut self, reader: &Reader<B>, leb: Leb, page: u32) {
        match &mut self.own {
            Some(own) => own.start(leb, page),
            None => reader.open_page().start(leb, page, &[]),
        }
    }

    /// Ends the block. What is not programmed yet is lost.
    pub fn close<B: BlockWrite>(&mut self, reader: &Reader<B>) {
        self.with_page(reader, PageBuffer::stop).inspect(|leb| reader.blocks().close(*leb));
    }

    /// Appends bytes, and programs each page that they complete.
    pub fn append<B: BlockWrite>(&mut self, reader: &Reader<B>, mut bytes: &[u8]) -> Result<()> {
        let tag = self.tag;
        while !bytes.is_empty() {
            // The lock is taken anew for each page, so that a reader waits for one program at most.
            self.with_page(reader, |page| {
                bytes = page.fill(bytes);
                if page.is_full() {
                    program(reader.blocks(), tag, page)
                } else {
                    Ok(())
                }
            })?;
        }
        Ok(())
    }

    /// Fills the rest of the page with zeros, lets `finish` write to the page, and programs it.
    pub fn finish_page<B: BlockWrite>(
        &mut self,
        reader: &Reader<B>,
        finish: impl FnOnce(&mut [u8]),
    ) -> Result<()> {
        let tag = self.tag;
        self.with_page(reader, |page| {
            finish(page.pad());
            program(reader.blocks(), tag, page)
        })
    }

    fn with_page<B: BlockWrite, T>(
        &mut self,
        reader: &Reader<B>,
        work: impl FnOnce(&mut PageBuffer) -> T,
    ) -> T {
        let mut locked;
        work(match &mut self.own {
            Some(page) => page,
            None => {
                locked = reader.open_page().lock();
                &mut locked
            }
        })
    }
}

fn program(blocks: &impl BlockWrite, tag: Tag, buffer: &mut PageBuffer) -> Result<()> {
    let (leb, page) = buffer.place().ok_or(Error::Invalid)?;
    blocks.write_page(leb, tag, page, buffer.content())?;
    buffer.start(leb, page + 1);
    Ok(())
}
