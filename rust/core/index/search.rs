// SPDX-License-Identifier: GPL-2.0

//! Look-ups and scans.

use super::{Node, Nodes, Tree};
use crate::error::Result;
use crate::format::Key;
use crate::platform::Shared;
use core::ops::RangeInclusive;

/// Is shown an item, and says whether to go on.
pub type Visit<'a> = dyn FnMut(Key, &[u8]) -> Result<bool> + 'a;

impl Tree {
    /// Shows `visit` the items in a range of keys, in order.
    pub fn scan(
        &self,
        nodes: &dyn Nodes,
        keys: RangeInclusive<Key>,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let (mut from, last) = keys.into_inner();
        loop {
            let (leaf, next_leaf) = self.leaf_for(nodes, &from)?;
            for index in leaf.find(&from).unwrap_or_else(|above| above)..leaf.keys.len() {
                let key = leaf.keys[index];
                // A key past the leaf's bound is out of place, and no search for it would get here.
                if next_leaf.is_some_and(|bound| key >= bound) {
                    break;
                }
                if key > last || !visit(key, leaf.value(index))? {
                    return Ok(());
                }
            }
            match next_leaf {
                Some(bound) if bound <= last => from = bound,
                _ => return Ok(()),
            }
        }
    }

    /// The leaf that holds `key`, and the higher key at which the next leaf starts.
    fn leaf_for(&self, nodes: &dyn Nodes, key: &Key) -> Result<(Shared<Node>, Option<Key>)> {
        let mut node = self.root.get(nodes, None)?;
        let mut bound = None;
        while node.level() > 0 {
            let index = node.child_for(key);
            if let Some(next) = node.keys.get(index + 1) {
                bound = Some(bound.map_or(*next, |bound: Key| bound.min(*next)));
            }
            node = node.children[index].get(nodes, Some(node.level()))?;
        }
        Ok((node, bound))
    }
}
