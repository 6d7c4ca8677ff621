// SPDX-License-Identifier: GPL-2.0

//! A tree from a tar archive, which is read once and in order.

use super::pax::{parse_number, Extensions, RECORD};
use super::tree::{Content, Node, Tree, MOST_ID, MOST_MAJOR, MOST_MINOR};
use anyhow::{bail, ensure, Context, Result};
use glintfs_core::afs::{Device, FileType, Time, BLOCK, MAX_SIZE};
use std::cell::RefCell;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;
use tar::{Entry, EntryType};

const MALFORMED: &str = "its extended header is malformed";
const COMPRESSED: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "zcat"),
    (b"\xfd7zXZ", "xzcat"),
    (b"\x28\xb5\x2f\xfd", "zstdcat"),
    (b"BZh", "bzcat"),
    (b"\x04\x22\x4d\x18", "lz4cat"),
];

/// Keeps what is read while it is given somewhere to, which is how to get at an entry's headers.
struct Tee<'a, R>(R, &'a RefCell<Option<Vec<u8>>>);

impl<R: Read> Read for Tee<'_, R> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(bytes)?;
        self.1.borrow_mut().iter_mut().for_each(|kept| kept.extend_from_slice(&bytes[..len]));
        Ok(len)
    }
}

/// The offsets and lengths in the map that starts a sparse file's content.
fn sparse_runs(entry: &mut impl Read, size: u64) -> Option<Vec<(u64, u64)>> {
    let (mut record, mut at) = ([0; RECORD], RECORD);
    let mut number = || {
        let mut digits = Vec::new();
        while digits.len() < RECORD && digits.last() != Some(&b'\n') {
            if at == RECORD {
                at = entry.read_exact(&mut record).ok().map(|()| 0)?;
            }
            digits.push(record[at]);
            at += 1;
        }
        parse_number::<u64>(digits.strip_suffix(b"\n")?)
    };
    let fits = |&(offset, len): &(u64, u64)| offset <= size && len <= size - offset;
    (0..number()?).map(|_| number().zip(number()).filter(fits)).collect()
}

/// Keeps the content of all the files, with holes.
struct Spool(Rc<File>, u64);

impl Spool {
    fn take(
        &mut self,
        entry: &mut Entry<'_, impl Read>,
        sparse_size: Option<u64>,
        node: &mut Node,
    ) -> Result<()> {
        let (size, mut piece) = (sparse_size.unwrap_or(entry.size()), Vec::new());
        ensure!(size <= MAX_SIZE, "it has {size} bytes, and {MAX_SIZE} is the most");
        let runs = sparse_size.map_or(Some(vec![(0, size)]), |size| sparse_runs(entry, size));
        for (mut at, len) in runs.context("the map of its holes is malformed or truncated")? {
            let end = at + len;
            while at < end {
                piece.clear();
                let len = entry.take((end - at).min(1 << 16)).read_to_end(&mut piece)?;
                ensure!(len > 0, "the archive ends after {at} of its {size} bytes");
                if piece.iter().any(|byte| *byte != 0) {
                    self.0.write_all_at(&piece, self.1 + at).context("cannot keep it")?;
                }
                at += len as u64;
            }
        }
        (node.size, node.content) = (size, Content::Spooled(self.0.clone(), self.1));
        self.1 += size.next_multiple_of(BLOCK);
        self.0.set_len(self.1).context("cannot keep it")
    }
}

/// What has been read so far.
struct Unpacked {
    tree: Tree,
    spool: Spool,
    /// They hold for all the later entries.
    global: Extensions,
}

impl Unpacked {
    fn add(
        &mut self,
        name: &[u8],
        entry: &mut Entry<'_, impl Read>,
        own: &Extensions,
    ) -> Result<()> {
        let (header, path) = (entry.header(), Path::new(OsStr::from_bytes(name)));
        let target = header.link_name_bytes().unwrap_or_default();
        let target = own.get("linkpath").unwrap_or(&target).to_vec();
        let file_type = match header.entry_type() {
            // Old archives have no type for it.
            EntryType::Regular if name.ends_with(b"/") => FileType::Directory,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => FileType::Regular,
            EntryType::Directory => FileType::Directory,
            EntryType::Symlink => FileType::Symlink,
            EntryType::Char => FileType::CharDevice,
            EntryType::Block => FileType::BlockDevice,
            EntryType::Fifo => FileType::Fifo,
            EntryType::XGlobalHeader => {
                let mut body = Vec::new();
                entry.read_to_end(&mut body)?;
                return self.global.add(&body).context(MALFORMED);
            }
            EntryType::Link => {
                let (tree, target) = (&mut self.tree, Path::new(OsStr::from_bytes(&target)));
                let id = tree
                    .find(target)?
                    .filter(|id| tree.nodes[*id].file_type != FileType::Directory);
                return tree.link(
                    path,
                    id.with_context(|| format!("no earlier file is named {target:?}"))?,
                );
            }
            other => bail!("its type, {:?}, is unknown", other.as_byte() as char),
        };
        let modified = Time { seconds: header.mtime()? as i64, nanos: 0 };
        let mut node = Node::new(file_type, header.mode()? as u16 & 0o7777, modified);
        let id = |id: u64| u32::try_from(id).unwrap_or(u32::MAX);
        node.owner = (id(header.uid()?), id(header.gid()?));
        self.global.apply(&mut node).and_then(|()| own.apply(&mut node))?;
        ensure!(node.owner.0.max(node.owner.1) <= MOST_ID, "its owner or group is over {MOST_ID}");
        match file_type {
            FileType::Regular => self.spool.take(entry, own.sparse_size()?, &mut node)?,
            FileType::Symlink => {
                ensure!(!target.is_empty() && !target.contains(&0), "its target is no path");
                // Links have other modes on BSD and macOS, but not on Linux.
                (node.target, node.permissions) = (target, 0o777);
            }
            FileType::CharDevice | FileType::BlockDevice => {
                let (major, minor) =
                    (header.device_major()?.unwrap_or(0), header.device_minor()?.unwrap_or(0));
                ensure!(
                    major <= MOST_MAJOR && minor <= MOST_MINOR,
                    "its device is {major}, {minor}, and {MOST_MAJOR}, {MOST_MINOR} is the most"
                );
                node.device = Device { major, minor };
            }
            _ => {}
        }
        let id = self.tree.add(node);
        self.tree.link(path, id)
    }
}

/// One record of zeros marks the end, and so would a header that is wiped out.
fn check_rest(mut rest: impl BufRead) -> Result<()> {
    while let bytes @ [_, ..] = rest.fill_buf()? {
        let (len, is_padding) = (bytes.len(), bytes.iter().all(|byte| *byte == 0));
        ensure!(is_padding, "it is no tar archive, or data follows the mark of its end");
        rest.consume(len);
    }
    Ok(())
}

pub fn read(archive: impl Read) -> Result<Tree> {
    let mut archive = BufReader::with_capacity(1 << 16, archive);
    let start = archive.fill_buf()?;
    ensure!(!start.is_empty(), "it is empty");
    // An archive starts with a name, which can look like anything.
    let is_tar = start.get(257..262) == Some(b"ustar");
    if let Some((_, program)) = COMPRESSED.iter().find(|it| !is_tar && start.starts_with(it.0)) {
        bail!("it is compressed; pipe it through {program} into --root -");
    }
    let mut unpacked = Unpacked {
        tree: Tree::new(Node::implied_directory()),
        spool: Spool(tempfile::tempfile().context("cannot create a temporary file")?.into(), 0),
        global: Extensions::default(),
    };
    let kept = RefCell::new(None);
    let mut archive = tar::Archive::new(Tee(archive, &kept));
    let mut entries = archive.entries()?;
    loop {
        kept.replace(Some(Vec::new()));
        let (entry, headers) = (entries.next(), kept.take().unwrap_or_default());
        let Some(entry) = entry else {
            ensure!(headers.len() >= RECORD, "it is truncated: the mark of its end is missing");
            break;
        };
        // The crate's own message would quote the bytes.
        let Ok(mut entry) = entry else {
            bail!("it is no tar archive, or is truncated or damaged")
        };
        let quoted = |name: &[u8]| format!("\"{}\"", name.escape_ascii());
        let short = entry.header().path_bytes().into_owned();
        let own =
            Extensions::of_entry(&headers).context(MALFORMED).with_context(|| quoted(&short))?;
        let name = own.get("GNU.sparse.name").or(own.get("path")).unwrap_or(&short);
        unpacked.add(name, &mut entry, &own).with_context(|| quoted(name))?;
        // A hard link may repeat the content, which must not pass for the next entry's headers.
        io::copy(&mut entry, &mut io::sink())?;
    }
    check_rest(archive.into_inner().0).map(|()| unpacked.tree)
}
