// SPDX-License-Identifier: GPL-2.0

//! The specification allows what the promises allow, and refuses what a lax checker would accept.

use glintfs_spec::{
    Attribute, Attributes, Call, Contract, Data, Errno, Fallocate, How, Kind, Node, Reply,
    Snapshot, Spec, ROOT,
};

const OLD: Data = Data::Noise(1, 10_000);
const NEW: Data = Data::Noise(2, 10_000);

fn make(path: &str) -> Call {
    Call::Make(path.into(), Kind::File)
}

fn write(path: &str, offset: u64, data: Data) -> Call {
    Call::Write(path.into(), offset, data)
}

fn truncate(size: u64) -> Call {
    Call::Truncate("a".into(), size)
}

fn after(contract: Contract, calls: &[Call]) -> Spec {
    let mut spec = Spec::new(contract);
    for call in [make("a"), write("a", 0, OLD), Call::Sync].iter().chain(calls) {
        spec.complete(call, &Reply::Done).unwrap();
    }
    spec
}

/// A file `a` that holds [`OLD`] durably, and then `calls`.
fn cached(calls: &[Call]) -> Spec {
    after(Contract::Cached, calls)
}

fn node(kind: Kind) -> Node {
    let (permissions, xattrs) = (kind.permissions(), Default::default());
    Attributes { kind, permissions, owner: (0, 0), no_dump: false, xattrs }.into()
}

/// A root directory with these files: a name, an inode number, a link count and the content.
fn inodes(files: &[(&str, u64, u32, &[u8])]) -> Snapshot {
    let (mut snapshot, mut root) = (Snapshot::default(), node(Kind::Directory));
    for &(name, id, links, content) in files {
        root.entries.insert(name.into(), id);
        snapshot.add(id, node(Kind::File), links, content.into());
    }
    snapshot.add(ROOT, root, 2, Vec::new());
    snapshot
}

fn leaves(spec: &Spec, files: &[(&str, &[u8])]) -> bool {
    let files: Vec<_> = (7..).zip(files).map(|(id, &(name, bytes))| (name, id, 1, bytes)).collect();
    spec.allows(&inodes(&files)).is_ok()
}

fn leaves_a(spec: &Spec, parts: &[&[u8]]) -> bool {
    leaves(spec, &[("a", &parts.concat())])
}

#[test]
fn what_was_synced_stays_and_not_before_the_sync_returns() {
    let (mut spec, fsync) = (cached(&[write("a", 0, NEW)]), Call::Fsync("a".into()));
    spec.follow(&fsync, &Reply::Done).unwrap();
    assert!(leaves_a(&spec, &[&OLD.bytes()]));
    spec.acknowledge(&fsync, spec.clock());
    assert!(!leaves_a(&spec, &[&OLD.bytes()]));
    assert!(leaves_a(&spec, &[&NEW.bytes()]));
    assert!(!leaves(&spec, &[]));
}

#[test]
fn an_fsync_covers_the_namespace_but_no_other_file() {
    let spec = cached(&[make("b"), write("b", 0, NEW), Call::Fsync("a".into())]);
    assert!(leaves(&spec, &[("a", &OLD.bytes()), ("b", &[])]));
    assert!(!leaves_a(&spec, &[&OLD.bytes()]));
}

#[test]
fn the_tree_is_one_after_a_prefix_of_whole_operations() {
    let (old, rename) = (OLD.bytes(), Call::Rename("a".into(), "c".into(), How::Replace));
    let spec = cached(&[make("b"), rename]);
    assert!(leaves(&spec, &[("a", &old), ("b", &[])]));
    assert!(leaves(&spec, &[("c", &old), ("b", &[])]));
    assert!(!leaves(&spec, &[("c", &old)]));
    assert!(!leaves(&spec, &[("b", &[])]));
    assert!(!leaves(&spec, &[("a", &old), ("b", &[]), ("c", &old)]));
}

#[test]
fn attributes_take_their_place_in_that_order() {
    let spec = cached(&[Call::Set("a".into(), Attribute::Permissions(0o600)), make("b")]);
    assert!(leaves_a(&spec, &[&OLD.bytes()]));
    assert!(!leaves(&spec, &[("a", &OLD.bytes()), ("b", &[])]));
}

#[test]
fn a_new_name_never_shows_bytes_that_were_replaced_before_it() {
    let (old, new, link) = (OLD.bytes(), NEW.bytes(), Call::Link("a".into(), "b".into()));
    let linked = |change: Call, bytes: &[u8]| {
        let spec = cached(&[change, link.clone()]);
        assert!(leaves_a(&spec, &[&old]), "without the name, all may be as it was");
        spec.allows(&inodes(&[("a", 7, 2, bytes), ("b", 7, 2, bytes)])).is_ok()
    };
    assert!(linked(truncate(0), &[]) && !linked(truncate(0), &old));
    assert!(linked(write("a", 0, NEW), &new) && !linked(write("a", 0, NEW), &old));
    assert!(!linked(write("a", 0, NEW), &[&new[..5000], &old[5000..]].concat()));
    // What was only added may be missing.
    assert!(linked(write("a", 10_000, NEW), &old));
}

#[test]
fn a_link_is_not_a_copy() {
    let (old, spec) = (OLD.bytes(), cached(&[Call::Link("a".into(), "b".into())]));
    assert!(spec.allows(&inodes(&[("a", 5, 2, &old), ("b", 5, 2, &old)])).is_ok());
    assert!(spec.allows(&inodes(&[("a", 5, 1, &old), ("b", 5, 1, &old)])).is_err());
    assert!(!leaves(&spec, &[("a", &old), ("b", &old)]));
}

#[test]
fn a_write_survives_from_its_start() {
    let (old, new, spec) = (OLD.bytes(), NEW.bytes(), cached(&[write("a", 0, NEW)]));
    assert!(leaves_a(&spec, &[&new[..5000], &old[5000..]]));
    assert!(!leaves_a(&spec, &[&old[..4096], &new[4096..]]));
    assert!(!leaves_a(&spec, &[&new[..4096], &old[4096..8192], &new[8192..]]));
    assert!(!leaves_a(&spec, &[&new[..5000]]));
}

#[test]
fn a_byte_needs_the_earlier_writes_below_it_and_no_others() {
    let (old, part) = (OLD.bytes(), NEW.prefix(100));
    let (low, high) = (write("a", 0, part), write("a", 9900, part));
    let (only_low, only_high) = ([&part.bytes(), &old[100..]], [&old[..9900], &part.bytes()]);
    assert!(!leaves_a(&cached(&[low.clone(), high.clone()]), &only_high));
    assert!(leaves_a(&cached(&[high.clone(), low.clone()]), &only_high));
    assert!(leaves_a(&cached(&[high, low]), &only_low));
}

#[test]
fn a_size_is_one_that_a_write_or_a_truncation_gave() {
    let part = NEW.prefix(100);
    let spec = cached(&[truncate(0), write("a", 0, part), write("a", 8192, part)]);
    assert!(leaves_a(&spec, &[&part.bytes()]));
    assert!(!leaves_a(&spec, &[&part.bytes(), &[0; 3996]]));
    assert!(!leaves_a(&spec, &[&part.bytes(), &[0; 8192]]));
}

#[test]
fn a_size_does_not_outrun_the_data_below_it() {
    let spec = cached(&[write("a", 10_000, NEW), truncate(30_000)]);
    assert!(leaves_a(&spec, &[&OLD.bytes(), &NEW.bytes(), &[0; 10_000]]));
    assert!(!leaves_a(&spec, &[&OLD.bytes(), &[0; 20_000]]));
    assert!(!leaves_a(&spec, &[&OLD.bytes(), &[0; 10_000]]));
}

#[test]
fn bytes_that_were_cut_off_do_not_come_back() {
    let (old, part) = (OLD.bytes(), NEW.prefix(100));
    assert!(!leaves_a(&cached(&[truncate(50), truncate(12_000)]), &[&old, &[0; 2000]]));
    assert!(!leaves_a(&cached(&[truncate(0), write("a", 0, part)]), &[&part.bytes(), &old[100..]]));
}

#[test]
fn stores_have_no_order_and_do_not_tear() {
    let (old, part) = (OLD.bytes(), NEW.prefix(8));
    let spec = cached(&[0, 8192].map(|offset| Call::Store("a".into(), offset, part)));
    assert!(leaves_a(&spec, &[&old[..8192], &part.bytes(), &old[8200..]]));
    assert!(!leaves_a(&spec, &[&part.bytes()[..4], &old[4..]]));
}

#[test]
fn a_punch_is_whole_and_comes_after_what_was_written() {
    let punch = Call::Allocate("a".into(), Fallocate::Punch, 100, 9900);
    let (new, spec) = (NEW.bytes(), cached(&[write("a", 0, NEW), punch]));
    assert!(leaves_a(&spec, &[&new[..100], &[0; 9900]]));
    assert!(!leaves_a(&spec, &[&new[..100], &[0; 3996], &new[4096..]]));
    assert!(!leaves_a(&spec, &[&OLD.bytes()[..100], &[0; 9900]]));
}

#[test]
fn a_file_that_replaces_another_is_complete() {
    let rename = |to: &str| Call::Rename("b".into(), to.into(), How::Replace);
    let spec = cached(&[make("b"), write("b", 0, NEW), rename("a")]);
    assert!(leaves_a(&spec, &[&NEW.bytes()]));
    assert!(leaves(&spec, &[("a", &OLD.bytes()), ("b", &[])]));
    assert!(!leaves_a(&spec, &[]));
    assert!(!leaves_a(&spec, &[&NEW.bytes()[..4096]]));
    let spec = cached(&[make("b"), write("b", 0, NEW), rename("c")]);
    assert!(leaves(&spec, &[("a", &OLD.bytes()), ("c", &NEW.bytes())]));
    assert!(!leaves(&spec, &[("a", &OLD.bytes()), ("c", &[])]));
}

#[test]
fn a_small_rewrite_is_atomic_unless_it_is_flushed_while_open() {
    let rewrite = |data, between: &[Call]| {
        let open = [Call::Rewrite("#1".into(), "a".into()), write("#1", 0, data)];
        cached(&[&open, between, &[Call::Close("#1".into())]].concat())
    };
    let spec = rewrite(NEW, &[]);
    assert!(leaves_a(&spec, &[&OLD.bytes()]) && leaves_a(&spec, &[&NEW.bytes()]));
    assert!(!leaves_a(&spec, &[]) && !leaves_a(&spec, &[&NEW.bytes()[..4096]]));
    assert!(!leaves_a(&rewrite(NEW, &[Call::WriteBack("a".into())]), &[]));
    assert!(leaves_a(&rewrite(NEW, &[Call::Link("a".into(), "b".into())]), &[]));
    assert!(!leaves_a(&rewrite(NEW.prefix(32 << 10), &[]), &[]));
    assert!(leaves_a(&rewrite(NEW.prefix((32 << 10) + 1), &[]), &[]));
}

#[test]
fn bare_ffs_keeps_every_call_whole_and_in_order() {
    let (old, new) = (OLD.bytes(), NEW.bytes());
    let spec = after(Contract::Ordered, &[write("a", 0, NEW), make("b")]);
    assert!(leaves_a(&spec, &[&new]));
    assert!(!leaves_a(&spec, &[&new[..5000], &old[5000..]]));
    assert!(!leaves(&spec, &[("a", &old), ("b", &[])]));
}

#[test]
fn an_open_file_outlives_its_name_but_not_a_crash() {
    let spec = cached(&[Call::Open("#1".into(), "a".into()), Call::Unlink("a".into()), Call::Sync]);
    assert_eq!(spec.predict(&Call::Read("#1".into())), Reply::content(&OLD.bytes()));
    assert_eq!(spec.predict(&Call::Read("a".into())), Reply::Failed(Errno::NotFound));
    assert!(leaves(&spec, &[]) && !leaves_a(&spec, &[&OLD.bytes()]));
}

#[test]
fn a_wrong_reply_is_refused() {
    let accepts = |call, reply| cached(&[]).follow(&call, &reply).is_ok();
    let full = || Reply::Failed(Errno::NoSpace);
    assert!(accepts(make("a"), Reply::Failed(Errno::Exists)) && !accepts(make("a"), Reply::Done));
    assert!(!accepts(Call::Read("a".into()), Reply::content(&NEW.bytes())));
    assert!(accepts(write("a", 0, NEW), full()));
    assert!(!accepts(Call::Unlink("a".into()), full()) && !accepts(truncate(5), full()));
    assert!(!accepts(Call::Fsync("a".into()), full()));
}
