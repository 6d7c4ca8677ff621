// SPDX-License-Identifier: GPL-2.0

//! The faults.

use super::{Edit, Judge, Mutant};

/// Each edit is `file, function: expression => what takes its place`.
macro_rules! mutants {
    ($($name:ident by $judge:ident {
        $($file:literal, $function:ident: $old:literal => $new:literal;)+
    })*) => {
        /// Every mutant.
        pub const MUTANTS: &[Mutant] = &[$(Mutant {
            name: stringify!($name),
            judge: Judge::$judge,
            edits: &[$(Edit { file: $file, function: stringify!($function), old: $old, new: $new }),+],
        }),*];
    };
}

mutants! {
    pages_flushed_high_to_low by Explorer {
        "cache/flush.rs", gather: "PageNo(0)" =>
            "let dirty = |from| file.store.find_dirty(PageNo(from)).map(|page| page.number().0);
             PageNo(core::iter::successors(dirty(0), |page| dirty(page + 1)).last().unwrap_or(0))";
        "cache/flush.rs", gather: "batch.last = true" => "batch.last = batch.pages.is_empty()";
    }
    the_size_before_the_data by Explorer {
        "cache/flush.rs", send_content: "batch.last.then_some(size)" => "Some(size)";
    }
    a_truncation_left_out by Explorer {
        "cache/flush.rs", send_batch: "*file.truncation.lock()" => "None";
    }
    the_last_truncation_for_the_smallest by Explorer {
        "cache/write.rs", begin_truncation: "earlier.min(size)" => "size";
    }
    the_tail_not_cleared by Explorer {
        "cache/write.rs", clear_past_end: "page.zero(end..S::PAGE_SIZE)" => "";
    }
    the_tail_left_on_flash by Explorer {
        "ffs/content.rs", change_content: "truncate_to..u64::MAX" => "truncate_to.next_multiple_of(BLOCK)..u64::MAX";
    }
    the_size_written_with_the_inode by Explorer {
        "cache/flush.rs", write_back_inode: "self.flush_times(file)" =>
            "let grow = Some(file.store.size());
             self.lower.change(&file.ino, &Change { grow, budgeted: true, ..Change::default() })";
    }
    a_pending_truncation_not_seen_by_reads by Explorer {
        "cache/controller.rs", fill: "file.truncation.lock().unwrap_or(u64::MAX)" => "u64::MAX";
    }
    a_flushed_page_left_writable by Explorer {
        "cache/flush.rs", gather: "page.write_protect()" => "";
    }
    a_rewrite_in_two_transactions by Explorer {
        "cache/rewrite.rs", truncate_at_open: "file.store.request_write_back()" =>
            "file.store.request_write_back(); _ = self.flush_all(file, &mut pending)";
    }
    rights_before_a_truncation by Explorer {
        "cache/order.rs", has_replaced: "truncation < pending.lower_size" => "false";
    }
    rights_before_an_overwrite by Explorer {
        "cache/order.rs", has_replaced: "u64::from(within)" => "pending.lower_size";
    }
    a_rewrite_flushed_for_another_writer by Explorer {
        "cache/flush.rs", write_back_all: "file.puts_off_write_back()" => "false";
    }
    a_rewrite_flushed_with_its_inode by Explorer {
        "cache/flush.rs", write_back_inode: "file.puts_off_write_back()" => "false";
    }
    the_old_version_dropped_at_the_open by Explorer {
        "cache/rewrite.rs", truncate_at_open: "pending.slot.is_some() && !is_mapped" => "false";
    }
    a_copy_up_linked_before_its_content by Explorer {
        "cache/copy_up.rs", link_copy_up: "file.store.request_write_back()" =>
            "self.send_name(file, &mut pending)?";
    }
    a_truncation_sent_ahead_of_its_clone by Explorer {
        "cache/decorator.rs", remap: "target.is_only_truncated(&pending)" => "false";
    }
    a_pinned_page_narrowed_by_a_write by Explorer {
        "cache/write.rs", copy_to_page: "page.span().is_none()" => "false";
    }
    a_rename_before_its_source by Explorer {
        "cache/decorator.rs", rename: "self.flush(source)?" => "Default::default()";
    }
    a_link_before_its_content by Explorer {
        "cache/decorator.rs", link: "self.flush(file)?" => "Default::default()";
    }
    fsync_stops_at_the_write_buffer by Explorer {
        "cache/fsync.rs", flush_and_sync: "sync()?" => "";
    }
    an_orphan_forgotten by Explorer {
        "ffs/names.rs", drop_link: "txn.put(Key::orphan(inode.ino), &[])?" => "";
    }
    orphans_kept_at_mount by Explorer {
        "volume/controls.rs", make_writable: "self.delete_orphans()" => "Ok(())";
    }
    the_last_record_of_a_transaction_not_awaited by Explorer {
        "store/log/stream.rs", write_record: "!self.in_transaction" => "true";
        "store/state/replay.rs", next_transaction: "Entry::decode(stream)" =>
            "Entry::decode(stream).or_else(|| { stream.0 = &[]; Some(Entry::End) })";
    }
    an_aborted_transaction_replayed by Explorer {
        "store/state/replay.rs", next_transaction: "(entries, false)" => "(entries, true)";
    }
    a_torn_page_trusted by Explorer {
        "store/read/records.rs", read_thoroughly: "Record::decode_whole(bytes, seed)" =>
            "Record::decode(bytes, seed)";
    }
    an_unstable_page_not_copied by Explorer {
        "store/recover/stream.rs", read: "reader.open_page().start(leb, page, records.last_page())" => "";
    }
    no_recovery_marker_after_a_cut by Explorer {
        "store/write/start.rs", stabilise: "self.logs.write_recovery_marker()?" => "";
    }
    a_copy_pointed_at_before_it_is_durable by Explorer {
        "store/write/collect.rs", move_extents: "self.logs.sync(Head::Cold)?" => "";
    }
    a_block_erased_before_its_copy_is_durable by Explorer {
        "store/write/writer.rs", free_emptied: "self.sync_with_backup()?" => "";
        "ebm/logical.rs", unmap: "self.remap(&mut self.table.lock(), leb, None)" =>
            "let (table, old) = (&mut *self.table.lock(), self.mapping(leb));
             self.remap(table, leb, None);
             old.map(|old| self.erase(table, old.peb));";
    }
    the_checkpoint_before_the_index by Explorer {
        "store/write/commit.rs", write_commit: "self.logs.sync(head)?" => "";
        "store/write/commit.rs", write_commit: "self.dimensions.node_size()" =>
            "Head::OF_INDEX.into_iter().try_for_each(|head| self.logs.sync(head))?;
             self.dimensions.node_size()";
    }
    an_unfinished_copy_trusted by Explorer {
        "ebm/scan.rs", apply: "header.seq == last" => "false";
    }
    a_page_that_looks_erased_trusted by Explorer {
        "ebm/attach.rs", distrust: "table.set_state(peb, State::Suspect)" => "";
    }
    a_bad_mark_relied_on by Explorer {
        "ebm/checkpoint.rs", checkpoint_is_due: "table.needs_checkpoint" => "false";
        "ebm/attach.rs", is_outdated: "table.successor" => "None";
        "ebm/attach.rs", from_checkpoint: "is_unexplained(table, it)" => "false";
    }
    an_old_checkpoint_believed by Explorer {
        "ebm/attach.rs", from_checkpoint: "zone.iter().rfind(is_anchor)" => "zone.iter().find(is_anchor)";
        "ebm/attach.rs", from_checkpoint: "is_outdated(flash, &checkpoint)?" => "false";
        "ebm/attach.rs", from_checkpoint: "is_unexplained(table, it)" => "false";
    }
    a_block_retired_with_no_test by Explorer {
        "ebm/failures.rs", test: "table.failures.count(peb) < MOST_LOGGED" => "false";
    }
    a_block_blamed_for_the_bus by Explorer {
        "ebm/failures.rs", test: "self.another_block_passes(table, peb, misses)?" => "true";
    }
    a_failed_erase_not_tried_again by Explorer {
        "ebm/supply.rs", erase: "self.test(table, peb)" => "Err(Error::Device)";
    }
    a_block_given_up_on_the_drivers_word by Explorer {
        "ebm/flash.rs", map_header_of_any: "(found?, true)" => "(Found::Blank, true)";
    }
    no_scrubbing_while_read_only by Explorer {
        "ebm/scrub.rs", scrub_read_only: "self.scrub(table)?" =>
            "self.read_errors.lock().to_scrub.fill(None); false";
    }
    scrubbing_before_the_leftovers_are_erased by Explorer {
        "ebm/scrub.rs", scrub_read_only: "self.clear_away(table)?" => "";
    }
    a_flashed_blank_page_trusted by Explorer {
        "ebm/flash.rs", is_untouched: "self.mtd.is_erased(peb, offset)" => "true";
    }
    a_secret_missing_from_a_block by Explorer {
        "ebm/flash.rs", renew: "table.own_secret" => "None::<OwnSecret>";
    }
    older_names_not_sought by Explorer {
        "ffs/positions.rs", search: "found.is_none()" => "false";
    }
    records_sealed_with_the_shared_secret by Tests {
        "store/read/reader.rs", record_seed: "self.seed.with_bytes(&own.secret)" => "self.seed";
    }
    a_feature_used_before_its_bit_shows by Tests {
        "ebm/features.rs", update_leading_headers: "self.renew_leading_blocks(table, round)?" => "false";
    }
    a_checkpoint_of_another_size_believed by Explorer {
        "ebm/load.rs", read: "flash.superblock.features.contains(Features::RESIZED)" => "false";
    }
    new_blocks_taken_as_they_are by Tests {
        "ebm/resize.rs", finish_resize: "self.clear_new_blocks(table)?" => "";
    }
    an_unmap_taken_for_an_erase by Tests {
        "ebm/prepare.rs", format: "flash.mtd.erase(peb)?" => "flash.mtd.unmap(peb)?";
    }
    a_reserve_for_the_partition_alone by Explorer {
        "volume/size.rs", sized_for: "mtd.bad_block_bound()" => "BadBlockBound::Unknown";
    }
    nor_told_by_its_write_unit by Explorer {
        "device/info.rs", medium: "matches!(self.kind, RAM | ROM | NOR_FLASH | DATA_FLASH)" => "false";
    }
    a_block_size_that_follows_the_erase_unit by Explorer {
        "device/info.rs", geometry: "self.size >= LEAST_BLOCKS * u64::from(NOR_BLOCK)" => "false";
    }
    a_clone_before_its_source by Explorer {
        "cache/decorator.rs", remap: "self.flush(source)?" => "Default::default()";
    }
    a_clone_not_counted by Explorer {
        "ffs/clones.rs", clone_range: "counts::raise_all(txn, &source, &blocks)?" => "";
    }
    a_map_that_keeps_its_shares_when_it_is_freed by Explorer {
        "ffs/releases.rs", lower_first: "count.shares == 1" => "false";
    }
    a_merged_map_not_released by Explorer {
        "ffs/gather.rs", step: "releases::add(txn, &top)?" => "";
    }
    early_nodes_left_in_the_write_buffer by Explorer {
        "store/write/nodes.rs", store_if_due: "logs.sync(head)" => "Ok::<_, Error>(())";
    }
    a_large_transaction_with_no_commit by Explorer {
        "store/write/large.rs", update_large: "self.commit_with(committer)" =>
            "self.published.set(Some(&self.state)); Ok::<_, Error>(())";
    }
    text_mapped_past_a_dirty_page by Explorer {
        "cache/text.rs", begin_text_mapping: "file.store.find_dirty(PageNo(0)).is_some()" => "false";
    }
    a_shared_page_kept_after_a_flush by Explorer {
        "cache/flush.rs", send_content: "file.sharing.expire()" => "";
    }
    the_journals_end_not_rescued by Explorer {
        "store/write/transaction.rs", transact: "logs.copy_tail()" => "";
    }
    a_rescued_page_caught_in_a_write by Explorer {
        "cache/register.rs", begin_write: "self.registry.set_shadowed(slot, registered, shadowed.clone())" => "";
    }
    a_rescue_replayed_twice by Explorer {
        "rescue/load.rs", replay: "reserve.clear_reserve()?" => "";
    }
    a_rescue_dropped_before_it_is_durable by Explorer {
        "rescue/load.rs", replay: "ffs.store().sync_with_backup()?" => "";
    }
    a_write_not_copied_to_the_region by Explorer {
        "cache/registry.rs", unchanged: "old.shadowed.is_empty()" => "true";
    }
    a_frame_overwritten_in_place by Explorer {
        "cache/warm_slots.rs", set_page: "kept.is_none().then(|| self.spare.lock())" => "None";
    }
    a_cell_set_before_its_bytes_are_drained by Explorer {
        "cache/warm_slots.rs", describe: "self.area.drain()" => "";
    }
    a_record_not_announced_to_the_region by Explorer {
        "store/log/warm_tail.rs", announce: "[last, Boundary::of(header, body)]" => "[Boundary::of(header, body); 2]";
    }
    stores_left_out_of_the_region_at_a_panic by Explorer {
        "rescue/save.rs", complete_area: "page.check == Check::Mapped" => "false";
    }
    a_decayed_frame_believed by Explorer {
        "rescue/warm.rs", part_for: "page.check == Check::Sum(sum)" => "true";
    }
    a_decayed_cell_believed by Explorer {
        "warm/cell.rs", read_copy: "encode(offset, &words) == bytes" => "bytes != [0; COPY]";
    }
    a_decayed_tail_taken_for_none by Explorer {
        "store/log/warm_tail.rs", in_area: "area.get(Cell::Tail).ok_or(Damaged)?" => "area.get(Cell::Tail).unwrap_or(NO_TAIL)";
    }
    a_stale_region_after_a_restored_dump by Explorer {
        "store/log/binding.rs", fits: "self.ends.contains(&last)" => "true";
    }
    a_stale_region_after_another_mount by Explorer {
        "store/log/binding.rs", fits: "marker <= self.own_markers" => "true";
    }
    a_region_not_wiped_at_the_unmount by Explorer {
        "warm/area.rs", wipe: "self.zero(start + CELL..end)" => "";
    }
    a_rescue_given_up_at_a_failed_program by Explorer {
        "rescue/stream.rs", program: "dying.program(peb, self.layout.physical_page(page), pages)" =>
            "dying.program(peb, self.layout.physical_page(page), pages).then_some(true)?";
    }
    budgets_never_given_back by Explorer {
        "store/updates.rs", return_budget: "content_cost(bytes.into())" => "0";
    }
    a_directory_moved_into_itself by Explorer {
        "ffs/rename.rs", check_not_above: "dir == moved.ino" => "false";
    }
    a_truncation_dropped_before_it_is_made by Interleavings {
        "cache/flush.rs", send_content: "self.buffer_for(file)" =>
            "*file.truncation.lock() = None; self.buffer_for(file)";
    }
    a_block_freed_under_a_reader by Interleavings {
        "store/read/reader.rs", forget_block: "drop(self.snapshots.write())" => "";
    }
}
