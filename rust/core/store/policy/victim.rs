// SPDX-License-Identifier: GPL-2.0

//! Which block to empty next.

use super::accounts::Accounts;
use super::floor::LEAST_FLOOR;
use crate::format::OwnSecret;
use crate::store::log::BlockKind;
use crate::units::Leb;

/// The data block that gives the most for what moving it costs. If `by_age`, an old block counts
/// for more: what has not changed for long will stay, while waiting for a young block to die
/// further is free.
pub(super) fn data_victim(accounts: &Accounts<'_>, by_age: bool) -> Option<Leb> {
    let (usage, size) = (accounts.usage, accounts.dimensions.block_bytes());
    let mut best = None;
    accounts.ages.each_block(&mut |leb, first_seq| {
        let gain = u64::from(usage.gain(leb));
        if usage.kind(leb) != BlockKind::Data || gain == 0 || usage.used(leb).live == 0 {
            return;
        }
        // The weight is the root of the age, so this is the square of the score.
        let age = if by_age { OwnSecret::age(first_seq, accounts.supply.next_seq) } else { 1 };
        let ratio = (gain << 16) / (2 * size - gain);
        best = best.max(Some((ratio * ratio * age.clamp(1, 1 << 30), leb)));
    });
    best.map(|(_, leb)| leb)
}

/// The index block whose nodes the next commit should move, if any: the emptiest, if it is nearly
/// dead or if the index has outgrown its allowance.
pub(crate) fn index_victim(accounts: &Accounts<'_>) -> Option<Leb> {
    let Accounts { usage, dimensions, dirty_bytes, .. } = *accounts;
    if dimensions.is_tight {
        return index_victim_when_tight(accounts);
    }
    let used = || usage.of_kind(BlockKind::Nodes).filter(|leb| usage.used(*leb).live > 0);
    let victim = used().min_by_key(|leb| usage.used(*leb).live)?;
    let (live, block) = (usage.used(victim).live, dimensions.layout.bytes());
    let after = used().count() as u32 + dimensions.node_blocks(dirty_bytes).max(2);
    let is_over = after > allowed_index_blocks(accounts);
    (live < block / 8 || (is_over && live < block / 4 * 3)).then_some(victim)
}

fn allowed_index_blocks(accounts: &Accounts<'_>) -> u32 {
    let allowance = accounts.index_allowance();
    allowance * if accounts.spare_blocks() <= allowance { 1 } else { 2 }
}

/// On a tight volume the commit also has to give back what it takes of the floor. The victim can be
/// the open block, which the writer then leaves.
fn index_victim_when_tight(accounts: &Accounts<'_>) -> Option<Leb> {
    let Accounts { usage, dimensions, dirty_bytes, index_log, .. } = *accounts;
    let (live, full) = (|leb| usage.used(leb).live, dimensions.nodes_per_block());
    let rest = accounts.rest_of_index_log();
    let fresh = dimensions.node_blocks(dirty_bytes.saturating_sub(rest));
    let dead = usage.of_kind(BlockKind::Nodes).filter(|leb| live(*leb) == 0).count() as u32;
    let keeps_floor = fresh <= dead || accounts.free_blocks() + dead > fresh + LEAST_FLOOR;
    if keeps_floor && accounts.index_blocks() - dead + fresh <= allowed_index_blocks(accounts) {
        return None;
    }
    let closed = usage.of_kind(BlockKind::Nodes).filter(|leb| live(*leb) > 0);
    let closed = closed.map(|leb| (leb, u64::from(live(leb)).saturating_sub(rest)));
    let open = index_log.leb().filter(|_| fresh > 0).map(|leb| (leb, live(leb).into()));
    let (victim, overflow) = open.into_iter().chain(closed).min_by_key(|it| it.1)?;
    let gains = overflow < full / 8 * 7 || accounts.index_fits_one_pair(0);
    let left_behind = if index_log.leb() == Some(victim) { rest } else { 0 };
    let fits =
        accounts.nodes_to_empty(live(victim)) + left_behind <= accounts.affordable_dirty_bytes();
    (gains && fits).then_some(victim)
}
