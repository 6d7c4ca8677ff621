// SPDX-License-Identifier: GPL-2.0

//! The last look at entries before a checksum vouches for them. A kernel that has gone wrong can spoil
//! one in memory, and on flash that would stop every later replay.

use super::entry::Entry;
use crate::format::{
    decode_inode, Count, Decoder, Extent, Key, Kind, Link, Settings, Share, SEGMENT,
};
use crate::units::Geometry;

/// Whether `bytes` are whole entries in their places, with values that decode, for a volume of this
/// shape. `is_in_commit` says whether a commit's transaction is open, before them and after.
pub(crate) fn make_sense(bytes: &[u8], geometry: Geometry, is_in_commit: &mut bool) -> bool {
    let mut decoder = Decoder(bytes);
    while !decoder.is_empty() {
        let Some(entry) = Entry::decode(&mut decoder) else { return false };
        let is_sound = match entry {
            Entry::Commit(_) | Entry::End | Entry::Abort => {
                *is_in_commit = matches!(entry, Entry::Commit(_));
                true
            }
            Entry::LifetimeStats(_) => true,
            Entry::Uses(..) => *is_in_commit,
            _ if *is_in_commit => false,
            Entry::Put(key, value) => is_sound_item(key, value, geometry),
            Entry::Remove(key) => key.kind != Kind::Data,
            Entry::Punch(..) | Entry::Take(_) => true,
        };
        if !is_sound {
            return false;
        }
    }
    true
}

fn is_sound_item(key: Key, value: &[u8], geometry: Geometry) -> bool {
    let is_of_volume = key.object.0 == 0;
    match key.kind {
        Kind::Inode => {
            !is_of_volume && key.offset == 0 && decode_inode(key.object, value).is_some()
        }
        Kind::Link => !is_of_volume && Link::decode(value).is_some(),
        Kind::Target | Kind::Xattr => !is_of_volume && value.len() <= SEGMENT,
        Kind::Data => Extent::decode(key, value).is_some_and(|extent| {
            extent
                .address()
                .is_none_or(|at| at.leb.0 < geometry.blocks && at.offset < geometry.block_size)
        }),
        Kind::Share => Share::decode(key, value).is_some(),
        Kind::Count => Count::decode(key, value).is_some(),
        Kind::Settings => is_of_volume && Settings::decode(value).is_some(),
        Kind::Orphan | Kind::Release | Kind::Trim => is_of_volume,
    }
}
