// SPDX-License-Identifier: GPL-2.0

//! A tree from a tar archive, which is read once and in order.

use super::acl;
use super::tree::{Content, Node, Tree};
use anyhow::{bail, ensure, Context, Result};
use glintfs_core::afs::{Device, FileType, Time, BLOCK};
use std::cell::RefCell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use tar::{Entry, EntryType, Header};

const RECORD: usize = 512;
const COMPRESSED: [(&[u8], &str); 4] = [
    (b"\x1f\x8b", "zcat"),
    (b"\xfd7zXZ", "xzcat"),
    (b"\x28\xb5\x2f\xfd", "zstdcat"),
    (b"BZh9", "bzcat"),
];

/// Keeps what is read while it is given somewhere to. The `tar` crate takes a line break in an
/// extended header for the end of a value, and attributes are binary.
struct Tee<'a, R>(R, &'a RefCell<Option<Vec<u8>>>);

impl<R: Read> Read for Tee<'_, R> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(bytes)?;
        self.1.borrow_mut().iter_mut().for_each(|kept| kept.extend_from_slice(&bytes[..len]));
        Ok(len)
    }
}

/// The keys and values in what was read for one entry: some padding, and then its headers.
fn extended_header(read: &[u8]) -> Option<Vec<(&[u8], &[u8])>> {
    let (mut rest, mut pairs) = (&read[read.len() % RECORD..], Vec::new());
    while let Some((header, after)) = rest.split_at_checked(RECORD) {
        let header = Header::from_byte_slice(header);
        let kind = header.entry_type();
        if !matches!(kind, EntryType::XHeader | EntryType::GNULongName | EntryType::GNULongLink) {
            break;
        }
        let size = usize::try_from(header.entry_size().ok()?).ok()?;
        let mut records =
            after.get(..size).filter(|_| kind == EntryType::XHeader).unwrap_or_default();
        while !records.is_empty() {
            let space = records.iter().position(|byte| *byte == b' ')?;
            let record;
            (record, records) =
                records.split_at_checked(str::from_utf8(&records[..space]).ok()?.parse().ok()?)?;
            let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = pair.iter().position(|byte| *byte == b'=')?;
            pairs.push((&pair[..equals], &pair[equals + 1..]));
        }
        rest = after.get(size.next_multiple_of(RECORD)..)?;
    }
    Some(pairs)
}

fn parse_time(text: &str) -> Option<Time> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (seconds, nanos): (i64, u32) =
        (whole.parse().ok()?, format!("{fraction:0<9.9}").parse().ok()?);
    Some(match whole.starts_with('-') && nanos > 0 {
        true => Time { seconds: seconds.checked_sub(1)?, nanos: 1_000_000_000 - nanos },
        false => Time { seconds, nanos },
    })
}

fn apply_extended(node: &mut Node, key: &[u8], value: &[u8]) -> Result<()> {
    let text = String::from_utf8_lossy(value);
    match key {
        b"mtime" => {
            node.modified = parse_time(&text).with_context(|| format!("its time is {text:?}"))?
        }
        b"uid" => node.owner.0 = text.parse().with_context(|| format!("its owner is {text:?}"))?,
        b"gid" => node.owner.1 = text.parse().with_context(|| format!("its group is {text:?}"))?,
        b"RHT.security.selinux" => _ = node.xattrs.insert(b"security.selinux".into(), value.into()),
        b"SCHILY.acl.access" | b"SCHILY.acl.default" => {
            let kind = &key[b"SCHILY.acl.".len()..];
            let acl = acl::from_text(value, kind == b"default")?;
            node.xattrs.extend(acl.map(|acl| ([b"system.posix_acl_", kind].concat(), acl)));
        }
        _ if key.starts_with(b"GNU.sparse.") => {
            bail!("it is sparse in a format that cannot be read; make the archive without --sparse")
        }
        _ => node
            .xattrs
            .extend(key.strip_prefix(b"SCHILY.xattr.").map(|name| (name.into(), value.into()))),
    }
    Ok(())
}

/// Keeps the content of all the files, with holes.
struct Spool(Rc<File>, u64);

impl Spool {
    fn take(&mut self, entry: &mut Entry<'_, impl Read>, node: &mut Node) -> Result<()> {
        let mut piece = Vec::new();
        while entry.take(1 << 16).read_to_end(&mut piece)? > 0 {
            if piece.iter().any(|byte| *byte != 0) {
                self.0.write_all_at(&piece, self.1 + node.size).context("cannot keep it")?;
            }
            node.size += piece.len() as u64;
            piece.clear();
        }
        ensure!(
            node.size == entry.size(),
            "the archive ends after {} of its {} bytes",
            node.size,
            entry.size()
        );
        node.content = Content::Spooled(self.0.clone(), self.1);
        self.1 += node.size.next_multiple_of(BLOCK);
        self.0.set_len(self.1).context("cannot keep it")
    }
}

fn add(
    tree: &mut Tree,
    entry: &mut Entry<'_, impl Read>,
    headers: &[u8],
    spool: &mut Spool,
) -> Result<()> {
    let (header, path) = (entry.header(), entry.path()?.into_owned());
    let file_type = match header.entry_type() {
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => FileType::Regular,
        EntryType::Directory => FileType::Directory,
        EntryType::Symlink => FileType::Symlink,
        EntryType::Char => FileType::CharDevice,
        EntryType::Block => FileType::BlockDevice,
        EntryType::Fifo => FileType::Fifo,
        EntryType::XGlobalHeader => return Ok(io::copy(entry, &mut io::sink()).map(drop)?),
        EntryType::Link => {
            let target = entry.link_name()?.unwrap_or_default();
            let id =
                tree.find(&target)?.filter(|id| tree.nodes[*id].file_type != FileType::Directory);
            return tree
                .link(&path, id.with_context(|| format!("no earlier file is named {target:?}"))?);
        }
        other => bail!("its type, {:?}, is unknown", other.as_byte() as char),
    };
    let modified = Time { seconds: header.mtime()? as i64, nanos: 0 };
    let mut node = Node::new(file_type, header.mode()? as u16 & 0o7777, modified);
    node.owner = (header.uid()?.try_into()?, header.gid()?.try_into()?);
    for (key, value) in extended_header(headers).context("its extended header is malformed")? {
        apply_extended(&mut node, key, value)?;
    }
    match file_type {
        FileType::Regular => spool.take(entry, &mut node)?,
        FileType::Symlink => node.target = entry.link_name_bytes().unwrap_or_default().into(),
        FileType::CharDevice | FileType::BlockDevice => {
            let (major, minor) = (header.device_major()?, header.device_minor()?);
            node.device = Device { major: major.unwrap_or(0), minor: minor.unwrap_or(0) };
        }
        _ => {}
    }
    let id = tree.add(node);
    tree.link(&path, id)
}

pub fn read(archive: impl Read) -> Result<Tree> {
    let mut archive = BufReader::with_capacity(1 << 16, archive);
    let start = archive.fill_buf()?;
    ensure!(!start.is_empty(), "it is empty");
    if let Some((_, program)) = COMPRESSED.iter().find(|(magic, _)| start.starts_with(magic)) {
        bail!("it is compressed; pipe it through {program} into --root -");
    }
    let mut tree = Tree::new(Node::new(FileType::Directory, 0o755, Time::default()));
    let mut spool =
        Spool(tempfile::tempfile().context("cannot create a temporary file")?.into(), 0);
    let kept = RefCell::new(None);
    let mut archive = tar::Archive::new(Tee(archive, &kept));
    let mut entries = archive.entries()?;
    loop {
        kept.replace(Some(Vec::new()));
        let (entry, headers) = (entries.next(), kept.take().unwrap_or_default());
        let Some(entry) = entry else {
            ensure!(headers.len() >= RECORD, "it is truncated: the mark of its end is missing");
            return Ok(tree);
        };
        // The crate's own message would quote the bytes.
        let Ok(mut entry) = entry else {
            bail!("it is no tar archive, or is truncated or damaged")
        };
        let name = entry.path_bytes().escape_ascii().to_string();
        add(&mut tree, &mut entry, &headers, &mut spool).with_context(|| format!("\"{name}\""))?;
    }
}
