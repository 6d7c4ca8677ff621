// SPDX-License-Identifier: GPL-2.0

//! The last look at entries before a checksum vouches for them. A kernel that has gone wrong can spoil
//! one in memory, and on flash that would stop every later replay.

use super::entry::Entry;
use crate::format::{
    decode_inode, Count, Decoder, Extent, Key, Kind, Link, Settings, Share, SEGMENT,
};
use crate::units::Geometry;

/// Whether `bytes` are whole entries, each of which a replay could apply on a volume of this shape.
pub(crate) fn make_sense(bytes: &[u8], geometry: Geometry) -> bool {
    let mut decoder = Decoder(bytes);
    while !decoder.is_empty() {
        let is_sound = match Entry::decode(&mut decoder) {
            Some(Entry::Put(key, value)) => is_sound_item(key, value, geometry),
            Some(Entry::Remove(key)) => key.kind != Kind::Data,
            other => other.is_some(),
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
