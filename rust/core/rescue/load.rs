// SPDX-License-Identifier: GPL-2.0

//! Finding a rescue at mount, and replaying it.

use super::warm;
use crate::ebm::{Reserve, FIRST_RESERVE_PAGE};
use crate::error::{Error, Result};
use crate::ffs::{Ffs, Rescued, SavedRun};
use crate::format::rescue::{open_page, Part, Tail};
use crate::format::Decoder;
use crate::platform::{yield_now, Shared, Vec};
use crate::sort::sort_by_key;
use crate::store::{JournalTail, SavedJournal, Store};
use crate::units::Address;
use crate::warm::Area;

const LOST_TAIL: &str = "the journal's end was damaged in memory";

/// The pages that follow each other from the first on, joined.
fn read_stream(reserve: &impl Reserve, used_blocks: usize) -> Result<Vec<u8>> {
    let (layout, seed) = (reserve.layout(), reserve.superblock().seed());
    let (mut stream, mut next) = (Vec::new(), 0);
    let mut page = Vec::filled(layout.page_size as usize, 0)?;
    for leb in reserve.reserve().take(used_blocks) {
        yield_now();
        for offset in (FIRST_RESERVE_PAGE..layout.pages).map(|page| layout.page(page).start) {
            let opened = match reserve.read(Address { leb, offset }, &mut page) {
                Err(Error::Unreadable) => None,
                read => read.map(|()| open_page(&page, seed))?,
            };
            // After a failed program, the next block repeats some pages.
            let Some((number, piece)) = opened else { break };
            if number == next {
                stream.extend_from_slice(piece)?;
                next += 1;
            }
        }
    }
    Ok(stream)
}

/// What a whole rescue has besides its files.
#[derive(Default)]
struct Summary<'a> {
    tail: Option<Tail<'a>>,
    has_lost_tail: bool,
    damaged_slots: u32,
}

/// Takes a stream apart. `None` means that it is not whole.
#[inline(never)]
fn parse<'a>(stream: &'a [u8], found: &mut Rescued) -> Result<Option<Summary<'a>>> {
    let (mut decoder, mut summary) = (Decoder(stream), Summary::default());
    while let Some(part) = Part::decode(&mut decoder) {
        match part {
            Part::End(damaged_slots) => return Ok(Some(Summary { damaged_slots, ..summary })),
            Part::Tail(tail) => summary.tail = Some(tail),
            Part::LostTail => summary.has_lost_tail = true,
            Part::File(file) => found.files.push(file)?,
            Part::Run(ino, offset, bytes) => {
                let at = Some(stream.len() - decoder.0.len() - bytes.len());
                found.runs.push(SavedRun {
                    ino,
                    range: offset..offset + bytes.len() as u64,
                    at,
                })?;
            }
            Part::Lost(ino, range) => found.runs.push(SavedRun { ino, range, at: None })?,
        }
    }
    Ok(None)
}

/// Keeps the files that have all their runs, and of those what lies within the size.
#[inline(never)]
fn whole_files(reserve: &impl Reserve, mut found: Rescued) -> Result<Rescued> {
    sort_by_key(&mut found.files, |file| file.ino);
    sort_by_key(&mut found.runs, |run| (run.ino, run.range.start));
    let mut whole = Rescued::default();
    for same in found.files.chunk_by(|a, b| a.ino == b.ino) {
        let (file, runs) = (same[0], found.runs_of(same[0].ino));
        let lie_apart = runs.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start);
        if same.len() > 1 || runs.len() < file.runs as usize || !lie_apart {
            reserve.log(format_args!("safe sync lost the changes to inode {}", file.ino));
            continue;
        }
        whole.files.push(file)?;
        for run in runs {
            let range = run.range.start..run.range.end.min(file.size);
            if range.is_empty() {
                continue;
            }
            if run.at.is_none() {
                reserve.log(format_args!("inode {} has lost bytes {range:?} in memory", file.ino));
            }
            whole.runs.push(SavedRun { range, ..*run })?;
        }
    }
    Ok(whole)
}

/// What a mount starts from: the store, and the rescued files.
type Loaded<S> = (S, Option<Shared<Rescued>>);

/// Reads what safe sync has saved, in the region or on flash, and has `mount` replay the journal with
/// it. `mount` also gets the volume's area, and says whether what was saved continues the journal.
/// `claim` gives an area, and is told whether that may be a guess. Nothing is written.
pub(crate) fn load<S>(
    reserve: &impl Reserve,
    claim: impl Fn(bool) -> Option<Area>,
    mount: impl Fn(&SavedJournal<'_>, Option<Shared<Area>>) -> Result<(S, bool)>,
) -> Result<Loaded<S>> {
    let used_blocks = reserve.survey_reserve()?;
    let mut area = claim(true).map(Shared::new).transpose()?;
    if let Some(own) = area.as_ref().filter(|area| area.was_own()) {
        if let Some(loaded) = load_area(reserve, own, |saved| mount(saved, area.clone()))? {
            // The reserve was clear when the area was opened, so what it shows now is no rescue.
            reserve.void_reserve();
            return Ok(loaded);
        }
    }
    if area.take_if(|area| area.is_guess()).is_some() {
        area = claim(false).map(Shared::new).transpose()?;
    }
    match used_blocks {
        0 => Ok((mount(&SavedJournal::default(), area)?.0, None)),
        _ => load_reserve(reserve, used_blocks, |saved| mount(saved, area)),
    }
}

#[inline(never)]
fn load_reserve<S>(
    reserve: &impl Reserve,
    used_blocks: usize,
    mount: impl FnOnce(&SavedJournal<'_>) -> Result<(S, bool)>,
) -> Result<Loaded<S>> {
    let (stream, mut found) = (read_stream(reserve, used_blocks)?, Rescued::default());
    let summary = parse(&stream, &mut found)?;
    let tail = summary.as_ref().and_then(|it| it.tail);
    let (store, is_continued) = mount(&SavedJournal { tail, binding: None })?;
    let why_not = match summary {
        None if stream.is_empty() => None,
        None => Some("it was not written to its end"),
        Some(Summary { has_lost_tail: true, .. }) => Some(LOST_TAIL),
        Some(_) if !is_continued => Some("the journal before it is damaged"),
        Some(Summary { damaged_slots, .. }) => {
            if damaged_slots > 0 {
                reserve.log(format_args!("safe sync found {damaged_slots} damaged slots"));
            }
            return Ok((store, Some(take_in(reserve, stream, found)?)));
        }
    };
    why_not.inspect(|why| reserve.log(format_args!("dropping what safe sync saved: {why}")));
    reserve.void_reserve();
    Ok((store, None))
}

/// `None` if the area holds nothing that counts.
#[inline(never)]
fn load_area<S>(
    reserve: &impl Reserve,
    area: &Area,
    mount: impl FnOnce(&SavedJournal<'_>) -> Result<(S, bool)>,
) -> Result<Option<Loaded<S>>> {
    let mut room = Vec::filled(2 * reserve.layout().page_size as usize, 0)?;
    let why_not = match SavedJournal::in_area(area, &mut room) {
        Ok(None) => return Ok(None),
        Err(_) => LOST_TAIL,
        Ok(Some(saved)) => match mount(&saved)? {
            (_, false) => "it does not continue what is on flash",
            (store, true) => {
                let (stream, mut found) = (warm::stream_of(area, reserve)?, Rescued::default());
                parse(&stream, &mut found)?;
                return Ok(Some((store, Some(take_in(reserve, stream, found)?))));
            }
        },
    };
    if !area.is_guess() {
        reserve.log(format_args!("dropping what safe sync saved: {why_not}"));
    }
    Ok(None)
}

fn take_in(reserve: &impl Reserve, stream: Vec<u8>, found: Rescued) -> Result<Shared<Rescued>> {
    let rescued = Rescued { bytes: stream, ..whole_files(reserve, found)? };
    let bytes: u64 = rescued.runs.iter().map(|run| run.range.end - run.range.start).sum();
    let files = rescued.files.len();
    reserve.log(format_args!("safe sync saved the journal, and {bytes} bytes of {files} files"));
    Ok(Shared::new(rescued)?)
}

/// Writes the files of a rescue, if there is one, and makes sure that it is not found again.
pub(crate) fn replay<S: Store + JournalTail>(ffs: &Ffs<S>, reserve: &impl Reserve) -> Result<()> {
    let Some(rescued) = ffs.rescued() else { return Ok(()) };
    for ino in rescued.files.iter().map(|file| file.ino) {
        match ffs.write_rescued(&rescued, ino) {
            Err(error @ (Error::NoSpace | Error::Unreadable | Error::Corrupt(..))) => {
                reserve.log(format_args!("dropping the rescued changes to inode {ino}: {error}"));
            }
            written => written?,
        }
    }
    ffs.store().sync_with_backup()?;
    reserve.clear_reserve()?;
    ffs.store().keep_tail(false)?;
    ffs.set_rescued(None);
    Ok(())
}
