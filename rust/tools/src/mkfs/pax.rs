// SPDX-License-Identifier: GPL-2.0

//! The extended headers of a tar archive. The `tar` crate takes a line break in one for the end of
//! a value, which names and attributes can hold.

use super::tree::Node;
use crate::acl;
use anyhow::{ensure, Context, Result};
use glintfs_core::afs::Time;
use std::str::FromStr;
use tar::{EntryType, Header};

pub const RECORD: usize = 512;

/// Keys and values, in order.
#[derive(Default)]
pub struct Extensions(Vec<(Vec<u8>, Vec<u8>)>);

fn parse_time(text: &str) -> Option<Time> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (seconds, nanos): (i64, u32) =
        (whole.parse().ok()?, format!("{fraction:0<9.9}").parse().ok()?);
    Some(match whole.starts_with('-') && nanos > 0 {
        true => Time { seconds: seconds.checked_sub(1)?, nanos: 1_000_000_000 - nanos },
        false => Time { seconds, nanos },
    })
}

pub fn parse_number<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// The name of an attribute, in which GNU tar escapes `=` and `%`.
fn unescape(mut rest: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    loop {
        let byte;
        (byte, rest) = match rest {
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return name,
        };
        name.push(byte);
    }
}

impl Extensions {
    /// Those in what was read for one entry: some padding, and then its headers.
    pub fn of_entry(read: &[u8]) -> Option<Self> {
        let (mut rest, mut found) = (&read[read.len() % RECORD..], Self::default());
        while let Some((header, after)) = rest.split_at_checked(RECORD) {
            let header = Header::from_byte_slice(header);
            let key: Option<&[u8]> = match header.entry_type() {
                EntryType::XHeader => None,
                EntryType::GNULongName => Some(b"path"),
                EntryType::GNULongLink => Some(b"linkpath"),
                _ => break,
            };
            let body = after.get(..usize::try_from(header.entry_size().ok()?).ok()?)?;
            match key {
                Some(key) => found.0.push((key.into(), body.split(|it| *it == 0).next()?.into())),
                None => found.add(body)?,
            }
            rest = after.get(body.len().next_multiple_of(RECORD)..)?;
        }
        Some(found)
    }

    /// Takes in the body of one header, unless that is malformed.
    pub fn add(&mut self, mut records: &[u8]) -> Option<()> {
        while !records.is_empty() {
            let space = records.iter().position(|byte| *byte == b' ')?;
            let record;
            (record, records) = records.split_at_checked(parse_number(&records[..space])?)?;
            let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = pair.iter().position(|byte| *byte == b'=')?;
            self.0.push((pair[..equals].into(), pair[equals + 1..].into()));
        }
        Some(())
    }

    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.0.iter().rfind(|pair| pair.0 == key.as_bytes()).map(|pair| &pair.1[..])
    }

    /// The size of a sparse file, whose content starts with a map of its runs.
    pub fn sparse_size(&self) -> Result<Option<u64>> {
        if !self.0.iter().any(|(key, _)| key.starts_with(b"GNU.sparse.")) {
            return Ok(None);
        }
        let size = self.get("GNU.sparse.realsize").and_then(parse_number).map(Some);
        size.filter(|_| self.get("GNU.sparse.major") == Some(b"1"))
            .context("it is sparse in an old format; make the archive with --sparse-version=1.0")
    }

    /// Gives a node the time, the owner and the attributes that they have.
    pub fn apply(&self, node: &mut Node) -> Result<()> {
        // bsdtar writes each attribute in both forms, unless it is told otherwise.
        let has = |prefix: &[u8]| self.0.iter().any(|(key, _)| key.starts_with(prefix));
        ensure!(
            has(b"SCHILY.xattr.") || !has(b"LIBARCHIVE.xattr."),
            "its attributes are in libarchive's own form; make the archive with xattrheader=ALL"
        );
        for (key, value) in &self.0 {
            let malformed =
                || format!("its {} is \"{}\"", key.escape_ascii(), value.escape_ascii());
            match &key[..] {
                b"mtime" => {
                    let time = str::from_utf8(value).ok().and_then(parse_time);
                    node.modified = time.with_context(malformed)?;
                }
                b"uid" => node.owner.0 = parse_number(value).with_context(malformed)?,
                b"gid" => node.owner.1 = parse_number(value).with_context(malformed)?,
                b"RHT.security.selinux" => {
                    node.xattrs.insert(b"security.selinux".into(), value.clone());
                }
                b"SCHILY.acl.access" | b"SCHILY.acl.default" => {
                    let kind = &key[b"SCHILY.acl.".len()..];
                    let acl = acl::from_text(value, kind == b"default")?;
                    node.xattrs.extend(acl.map(|acl| ([b"system.posix_acl_", kind].concat(), acl)));
                }
                key => {
                    let name = key.strip_prefix(b"SCHILY.xattr.");
                    node.xattrs.extend(name.map(|name| (unescape(name), value.clone())));
                }
            }
        }
        for name in [acl::ACCESS, acl::DEFAULT] {
            node.xattrs.get(name).map_or(Ok(()), |acl| acl::check(acl))?;
        }
        // The mode in the header may have the group's permissions in place of the mask.
        if let Some(access) = node.xattrs.get(acl::ACCESS) {
            node.permissions = acl::mode_with(access, node.permissions);
        }
        Ok(())
    }
}
