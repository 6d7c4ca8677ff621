// SPDX-License-Identifier: GPL-2.0

//! Device tables, as `mkfs.ubifs -D` takes them. Each line is
//!
//! ```text
//! path type mode owner group major minor start increment count
//! ```

use super::tree::{Node, Tree, MOST_ID, MOST_MAJOR, MOST_MINOR};
use crate::acl;
use anyhow::{bail, ensure, Context, Result};
use glintfs_core::afs::{Device, FileType};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const FIELDS: [&str; 10] =
    ["path", "type", "mode", "owner", "group", "major", "minor", "start", "increment", "count"];

/// The file's text, without a byte-order mark. Paths may be in any encoding that keeps ASCII.
fn decode(bytes: &[u8]) -> Result<Vec<u8>> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ if bytes.contains(&0) => bail!("it is not text, or is UTF-16 with no byte-order mark"),
        _ => return Ok(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).into()),
    };
    let units: Vec<_> = bytes[2..].chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
    let text = String::from_utf16(&units).ok().filter(|it| !it.contains('\0'));
    Ok(text.context("it is not text in UTF-8 or UTF-16")?.into())
}

pub fn apply(tree: &mut Tree, table: &[u8]) -> Result<()> {
    let text = decode(table)?;
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    for (number, line) in (1..).zip(text.split(|byte| *byte == line_end)) {
        let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let words: Vec<_> = words.take_while(|word| !word.starts_with(b"#")).collect();
        if !words.is_empty() {
            apply_line(tree, &words).with_context(|| format!("line {number}"))?;
        }
    }
    Ok(())
}

fn apply_line(tree: &mut Tree, words: &[&[u8]]) -> Result<()> {
    ensure!(
        (5..=FIELDS.len()).contains(&words.len()),
        "it has {} fields; they are {}",
        words.len(),
        FIELDS.join(", ")
    );
    let field = |index: usize, radix, most: u32| -> Result<Option<u32>> {
        let Some(word) = words.get(index).filter(|word| **word != b"-") else { return Ok(None) };
        let number = str::from_utf8(word).ok().and_then(|it| u32::from_str_radix(it, radix).ok());
        let (name, word) = (FIELDS[index], word.escape_ascii());
        let most_text = if radix == 8 { format!("{most:o} in octal") } else { most.to_string() };
        let number = number.filter(|number| *number <= most);
        number.map(Some).with_context(|| {
            format!("the {name} is \"{word}\", and must be a number up to {most_text}")
        })
    };
    let needed = |index, radix, most| {
        field(index, radix, most)?.with_context(|| format!("the {} is missing", FIELDS[index]))
    };
    let file_type = match words[1] {
        b"f" => FileType::Regular,
        b"d" => FileType::Directory,
        b"c" => FileType::CharDevice,
        b"b" => FileType::BlockDevice,
        b"p" => FileType::Fifo,
        b"l" => FileType::Symlink,
        other => bail!("the type is \"{}\", and must be f, d, c, b, p or l", other.escape_ascii()),
    };
    let mut node =
        Node::new(file_type, needed(2, 8, 0o7777)? as u16, tree.nodes[Tree::ROOT].modified);
    ensure!(
        file_type != FileType::Symlink || node.permissions == 0o777,
        "a link's mode must be 777"
    );
    node.owner = (needed(3, 10, MOST_ID)?, needed(4, 10, MOST_ID)?);
    if matches!(file_type, FileType::CharDevice | FileType::BlockDevice) {
        node.device =
            Device { major: needed(5, 10, MOST_MAJOR)?, minor: needed(6, 10, MOST_MINOR)? };
    }
    let [start, increment, count] = [7, 8, 9].map(|index| field(index, 10, MOST_MINOR));
    let (start, increment, count) =
        (start?.unwrap_or(0), increment?.unwrap_or(1), count?.unwrap_or(0));
    for step in 0..count.max(1) {
        let suffix = if count == 0 { String::new() } else { (start + step).to_string() };
        let minor = u64::from(node.device.minor) + u64::from(step) * u64::from(increment);
        ensure!(minor <= MOST_MINOR.into(), "the minor numbers go past {MOST_MINOR}");
        let node = Node { device: Device { minor: minor as u32, ..node.device }, ..node.clone() };
        let path = [words[0], suffix.as_bytes()].concat();
        let path = Path::new(OsStr::from_bytes(&path));
        put(tree, path, node).with_context(|| format!("{path:?}"))?;
    }
    Ok(())
}

fn put(tree: &mut Tree, path: &Path, node: Node) -> Result<()> {
    ensure!(path.is_absolute(), "a path starts with /");
    let Some(old) = tree.find(path)? else {
        let has_content = matches!(node.file_type, FileType::Regular | FileType::Symlink);
        ensure!(!has_content, "the tree has no such file");
        let id = tree.add(node);
        return tree.link(path, id);
    };
    let old = &mut tree.nodes[old];
    ensure!(old.file_type == node.file_type, "the tree has it with another type");
    (old.permissions, old.owner, old.device) = (node.permissions, node.owner, node.device);
    if let Some(access) = old.xattrs.get_mut(acl::ACCESS) {
        acl::set_mode(access, node.permissions);
    }
    Ok(())
}
