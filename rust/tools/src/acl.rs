// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs: from the text that tar archives have to the bytes that Linux keeps, and their part
//! in a mode.

use anyhow::{bail, ensure, Context, Result};
use nix::unistd::{Group, User};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: u32 = 2;
const NO_ID: u32 = u32::MAX;
// The tags of entries.
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWN_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

/// Whether glintfs can have an extended attribute of this name.
pub fn is_known_attribute(name: &[u8]) -> bool {
    [&b"user."[..], b"trusted.", b"security."].iter().any(|it| name.starts_with(it))
        || [ACCESS, DEFAULT].contains(&name)
}

fn entry(text: &str) -> Result<(u16, u32, u16)> {
    let fields: Vec<_> = text.split(':').map(str::trim).collect();
    let [kind, name, permissions, ref number @ ..] = fields[..] else { bail!("it is malformed") };
    let tag = match (kind, name) {
        ("user", "") => OWNER,
        ("user", _) => USER,
        ("group", "") => OWN_GROUP,
        ("group", _) => GROUP,
        ("mask", "") => MASK,
        ("other", "") => OTHER,
        _ => bail!("its kind is unknown"),
    };
    // GNU tar writes names even with --numeric-owner, and looks them up when it unpacks.
    let id = match number.first().unwrap_or(&name).parse() {
        _ if name.is_empty() => Some(NO_ID),
        Ok(id) => Some(id),
        Err(_) if kind == "user" => User::from_name(name)?.map(|user| user.uid.as_raw()),
        Err(_) => Group::from_name(name)?.map(|group| group.gid.as_raw()),
    };
    let id = id.context("this host does not know the name")?;
    let bits = [('r', 4), ('w', 2), ('x', 1)]
        .into_iter()
        .filter(|(letter, _)| permissions.contains(*letter));
    Ok((tag, id, bits.map(|(_, bit)| bit).sum()))
}

/// `None` if it says nothing, or is an access ACL that says no more than a mode.
pub fn from_text(text: &[u8], is_default: bool) -> Result<Option<Vec<u8>>> {
    let text = String::from_utf8_lossy(text);
    let lines =
        text.split(['\n', ',']).map(|line| line.split('#').next().unwrap_or_default().trim());
    let parse = |line| entry(line).with_context(|| format!("the ACL entry {line:?}"));
    let mut entries =
        lines.filter(|line| !line.is_empty()).map(parse).collect::<Result<Vec<_>>>()?;
    entries.sort_unstable();
    let mut bytes = VERSION.to_le_bytes().to_vec();
    for (tag, id, permissions) in &entries {
        bytes.extend(
            [&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat(),
        );
    }
    check(&bytes)?;
    Ok((entries.len() > if is_default { 0 } else { 3 }).then_some(bytes))
}

/// Refuses bytes that Linux would not take for an ACL.
pub fn check(acl: &[u8]) -> Result<()> {
    let entries = acl.strip_prefix(&VERSION.to_le_bytes()).filter(|rest| rest.len() % 8 == 0);
    let entries = entries.context("an ACL is malformed")?.chunks(8);
    let tags = Vec::from_iter(entries.map(|entry| u16::from_le_bytes([entry[0], entry[1]])));
    let count = |tag| tags.iter().filter(|it| **it == tag).count();
    let (named, masks) = (count(USER) + count(GROUP), count(MASK));
    let is_whole = [OWNER, OWN_GROUP, OTHER].map(count) == [1; 3]
        && masks == usize::from(tags.len() > 3)
        && tags.len() == 3 + named + masks
        && tags.is_sorted();
    ensure!(
        is_whole || tags.is_empty(),
        "an ACL needs one entry each for the owner, the group and others, and a mask if it has more"
    );
    Ok(())
}

/// Where an access ACL has the permissions that a mode shows, each with its shift in the mode.
fn classes(acl: &[u8]) -> Vec<(usize, u16)> {
    let find = |tag: u16| {
        let mut entries = acl.get(4..)?.chunks_exact(8);
        entries.position(|entry| entry[..2] == tag.to_le_bytes()).map(|index| 4 + 8 * index + 2)
    };
    let places = [find(OWNER), find(MASK).or(find(OWN_GROUP)), find(OTHER)];
    places.into_iter().zip([6, 3, 0]).filter_map(|(at, shift)| Some((at?, shift))).collect()
}

/// What setting an access ACL makes of a mode.
pub fn mode_with(acl: &[u8], mode: u16) -> u16 {
    let replace = |mode: u16, (at, shift): (usize, u16)| {
        mode & !(7 << shift) | u16::from(acl[at] & 7) << shift
    };
    classes(acl).into_iter().fold(mode, replace)
}

/// Whether an access ACL says more than a mode can.
pub fn is_extended(acl: &[u8]) -> bool {
    acl.len() > 4 + 3 * 8
}

/// Does to an access ACL what `chmod` does.
pub fn set_mode(acl: &mut [u8], mode: u16) {
    for (at, shift) in classes(acl) {
        acl[at] = (mode >> shift & 7) as u8;
    }
}
