// SPDX-License-Identifier: GPL-2.0

//! How much a file system may be holding, to judge whether it had cause for `ENOSPC`.

use super::{Kind, Spec, PAGE, ROOT};
use std::collections::BTreeSet;

/// Upper bounds, which allow for no compression and no sharing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    /// Pages of file content. One that is not durable counts twice: as stored, and as cached.
    pub pages: u64,
    /// Inodes.
    pub inodes: u64,
    /// Names and extended attributes.
    pub names: u64,
    /// The bytes of those names, of the attributes' values and of link targets.
    pub bytes: u64,
}

impl Spec {
    /// That of all that has a name or is open, and if `with_deleted`, of all that ever was.
    pub fn footprint(&self, with_deleted: bool) -> Footprint {
        let nodes = &self.tree().0;
        let named = nodes.values().flat_map(|node| node.entries.values());
        let in_use = BTreeSet::from_iter(named.chain(self.handles.values()).chain([&ROOT]));
        let mut sum = Footprint::default();
        for (id, node) in nodes.iter().filter(|(id, _)| with_deleted || in_use.contains(id)) {
            let xattrs =
                node.attributes.xattrs.iter().map(|(name, value)| name.len() + value.len());
            for bytes in node.entries.keys().map(String::len).chain(xattrs) {
                (sum.names, sum.bytes) = (sum.names + 1, sum.bytes + bytes as u64);
            }
            if let Kind::Symlink(target) = &node.attributes.kind {
                sum.bytes += target.len() as u64;
            }
            sum.inodes += 1;
            sum.pages +=
                self.contents.get(id).map_or(0, |it| pages(&it.versions().collect::<Vec<_>>()));
        }
        sum
    }
}

/// The pages of a file's versions, from the durable one on. No call writes a zero.
fn pages(versions: &[&[u8]]) -> u64 {
    let (mut written, mut changed) = (BTreeSet::new(), BTreeSet::new());
    for version in versions {
        for (number, page) in version.chunks(PAGE).enumerate() {
            // A truncation can leave only the zeros of a page that was written.
            if page.len() < PAGE || page.iter().any(|byte| *byte != 0) {
                written.insert(number);
                if versions[0].chunks(PAGE).nth(number) != Some(page) {
                    changed.insert(number);
                }
            }
        }
    }
    (written.len() + changed.len()) as u64
}
