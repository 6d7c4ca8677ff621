// SPDX-License-Identifier: GPL-2.0

//! Making a rescue of what a volume's area in the region holds.
//!
//! The area may have decayed anywhere. A file counts only with all of its dirty pages, and is otherwise
//! left as a power cut would leave it.

use crate::cache::{saved_slots, Check, DirtyPage, PageDigest, Registered};
use crate::ebm::BlockRead;
use crate::error::Result;
use crate::format::rescue::{HeldBack, Part, PART_OVERHEAD, RUN_OVERHEAD};
use crate::format::Decoder;
use crate::panic_safe::{word_of, Sum};
use crate::platform::{yield_now, Vec};
use crate::sort::sort_by_key;
use crate::warm::Area;

/// The stream of a rescue with the area's files.
#[inline(never)]
pub(super) fn stream_of(area: &Area, blocks: &impl BlockRead) -> Result<Vec<u8>> {
    let (mut files, mut pages, mut size) = (Vec::new(), Vec::new(), PART_OVERHEAD);
    for (registered, digest) in saved_slots(area) {
        match registered {
            Registered::File(file) => files.push((file, digest))?,
            Registered::Page(page) => {
                size += RUN_OVERHEAD + page.span.len().min(area.frame_size());
                pages.push(page)?;
            }
        }
    }
    sort_by_key(&mut pages, |page| page.ino);
    let mut stream = Vec::with_capacity(size + files.len() * PART_OVERHEAD)?;
    let mut frame = Vec::filled(area.frame_size(), 0)?;
    for &(file, digest) in files.iter() {
        let own = &pages[pages.partition_point(|page| page.ino < file.ino)..];
        let own = &own[..own.partition_point(|page| page.ino == file.ino)];
        let start = stream.len();
        if !(are_all(own, digest) && add_file(&mut stream, area, file, own, &mut frame)?) {
            blocks.log(format_args!("safe sync lost the changes to inode {}", file.ino));
            stream.truncate(start);
        }
    }
    add(&mut stream, &Part::End(0)).map(|_| stream)
}

/// Whether these are the pages that a digest stands for, but for one that was coming or going.
fn are_all(pages: &[DirtyPage], digest: PageDigest) -> bool {
    let rest = pages.iter().fold(digest, |rest, page| rest.toggle(page.base));
    let is_none = |it| it == PageDigest::default();
    is_none(rest) || pages.iter().any(|page| is_none(rest.toggle(page.base)))
}

/// Says whether all of it was sound.
fn add_file(
    stream: &mut Vec<u8>,
    area: &Area,
    file: HeldBack,
    pages: &[DirtyPage],
    frame: &mut [u8],
) -> Result<bool> {
    for page in pages {
        yield_now();
        match part_for(area, page, frame) {
            Some(part) if add(stream, &part)? => {}
            _ => return Ok(false),
        }
    }
    add(stream, &Part::File(file))
}

fn part_for<'a>(area: &Area, page: &DirtyPage, frame: &'a mut [u8]) -> Option<Part<'a>> {
    let (span, start) = (page.span.clone(), page.base.checked_add(page.span.start as u64)?);
    let bytes = frame.get_mut(span.clone())?;
    if page.check == Check::Failed {
        return Some(Part::Lost(page.ino, start..start.checked_add(span.len() as u64)?));
    }
    area.read(area.frame(page.address.try_into().ok()?)? + span.start, bytes);
    let frame = &*frame;
    let sum = Sum::of(span.clone(), |words| words.map(|index| word_of(frame, index)));
    (page.check == Check::Sum(sum)).then_some(Part::Run(page.ino, start, &frame[span]))
}

/// Appends a part, and says whether it makes sense. A failing kernel may have left one that does not.
fn add(stream: &mut Vec<u8>, part: &Part<'_>) -> Result<bool> {
    let (start, (fields, [content, _])) = (stream.len(), part.encode());
    stream.extend_from_slice(&fields)?;
    stream.extend_from_slice(content)?;
    Ok(Part::decode(&mut Decoder(&stream[start..])).is_some())
}
