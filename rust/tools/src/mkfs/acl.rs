// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs, from the text that tar archives have to the bytes that Linux keeps.

use anyhow::{bail, Context, Result};
use nix::unistd::{Group, User};

const VERSION: u32 = 2;
const NO_ID: u32 = u32::MAX;

fn entry(text: &str) -> Result<(u16, u32, u16)> {
    let fields: Vec<_> = text.split(':').map(str::trim).collect();
    let [kind, name, permissions, ref number @ ..] = fields[..] else { bail!("it is malformed") };
    let tag = match (kind, name) {
        ("user", "") => 0x01,
        ("user", _) => 0x02,
        ("group", "") => 0x04,
        ("group", _) => 0x08,
        ("mask", _) => 0x10,
        ("other", _) => 0x20,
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
    Ok((entries.len() > if is_default { 0 } else { 3 }).then_some(bytes))
}
