// SPDX-License-Identifier: GPL-2.0

//! Builds a volume in memory with the same core as the kernel's, and writes its blocks out.

use super::args::{source_date, Args};
use super::merge::merge;
use super::tree::{Id, Node, Tree};
use super::{archive, device_table, directory};
use crate::acl::is_known_attribute;
use crate::flash::ERASED;
use crate::output::{byte_progress, spinner};
use anyhow::{ensure, Context, Result};
use glintfs_core::afs::{
    Attributes, Change, Expect, FileType, Name, NewInode, Remap, Time, Times, XattrChange,
};
use glintfs_core::device::Ram;
use glintfs_core::ebm::BlockRead;
use glintfs_core::format::Superblock;
use glintfs_core::mtd::Medium;
use glintfs_core::units::{Geometry, Ino};
use glintfs_core::volume::{self, FormatOptions, MountOptions, Tuning, Volume};
use glintfs_core::{Afs, Error};
use indicatif::{HumanBytes, ProgressBar};
use sha2::{Digest, Sha256};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use uuid::Uuid;

/// A smaller file takes no more than a clone's items.
const LEAST_SHARED: u64 = 256;
/// More than a name and its inode take, in the journal and in the index.
const BYTES_FOR_A_NAME: u64 = 4096;

type Hash = [u8; 32];

/// A tree that is ready to be written.
pub struct Factory<'a> {
    args: &'a Args,
    tree: Tree,
    names: Vec<(Id, PathBuf, Id)>,
    /// The first path of each node that has one, the root's too. An archive can leave some without.
    paths: BTreeMap<Id, PathBuf>,
    /// Of each file's content, if anything needs them.
    hashes: HashMap<Id, Hash>,
    source_date: Option<Time>,
}

fn read_tree(root: &Path, output: &Path) -> Result<Tree> {
    match root {
        _ if root == Path::new("-") => archive::read(std::io::stdin().lock()),
        _ if root.is_dir() => directory::read(root, output),
        _ => archive::read(File::open(root)?),
    }
}

fn read_trees(roots: &[PathBuf], output: &Path) -> Result<Tree> {
    let from_input = roots.iter().filter(|root| *root == Path::new("-")).count();
    ensure!(from_input <= 1, "only one --root can be standard input");
    let mut tree = Tree::new(Node::implied_directory());
    for root in roots {
        let merged = read_tree(root, output).and_then(|later| merge(&mut tree, later));
        merged.with_context(|| format!("--root {}", root.display()))?;
    }
    Ok(tree)
}

/// A mount would list these, but could neither read nor remove them. Trees from macOS, NFS and
/// btrfs have some.
fn drop_foreign_xattrs(tree: &mut Tree) -> BTreeSet<Vec<u8>> {
    let mut dropped = BTreeSet::new();
    for node in &mut tree.nodes {
        dropped.extend(node.xattrs.keys().filter(|name| !is_known_attribute(name)).cloned());
        node.xattrs.retain(|name, _| is_known_attribute(name));
    }
    dropped
}

fn hash_of(node: &Node) -> Result<Hash> {
    let mut hasher = Sha256::new_with_prefix(node.size.to_le_bytes());
    node.read(|offset, bytes| {
        [offset, bytes.len() as u64].iter().for_each(|number| hasher.update(number.to_le_bytes()));
        hasher.update(bytes);
        Ok(())
    })?;
    Ok(hasher.finalize().into())
}

impl<'a> Factory<'a> {
    pub fn read(args: &'a Args) -> Result<Self> {
        let source_date = source_date()?;
        let busy = (!args.quiet).then(|| spinner("reading"));
        let mut tree = read_trees(&args.root, &args.device)?;
        for name in drop_foreign_xattrs(&mut tree) {
            let name = name.escape_ascii();
            let warn = || eprintln!("glintfs: leaving out the foreign attribute \"{name}\"");
            busy.iter().for_each(|busy| busy.suspend(warn));
        }
        for node in &mut tree.nodes {
            node.modified = node.modified.min(source_date.unwrap_or(node.modified));
            node.owner = if args.all_root { (0, 0) } else { node.owner };
        }
        for path in &args.device_table {
            let applied = fs::read(path)
                .map_err(Into::into)
                .and_then(|it| device_table::apply(&mut tree, &it));
            applied.with_context(|| format!("the device table {}", path.display()))?;
        }
        let (names, mut hashes) = (tree.names(), HashMap::new());
        let paths = names.iter().rev().map(|(_, path, id)| (*id, path.clone()));
        let paths: BTreeMap<_, _> = paths.chain([(Tree::ROOT, "/".into())]).collect();
        for (id, path) in paths.iter().filter(|_| args.share_identical || source_date.is_some()) {
            hashes.insert(*id, hash_of(&tree.nodes[*id]).with_context(|| format!("{path:?}"))?);
        }
        Ok(Self { args, tree, names, paths, hashes, source_date })
    }

    fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.paths.keys().map(|id| &self.tree.nodes[*id])
    }

    /// Options in which nothing is left to chance, if the build is to be reproducible.
    fn settle<'o>(&self, options: FormatOptions<'o>) -> FormatOptions<'o> {
        if self.source_date.is_none() {
            return options;
        }
        let mut hasher = Sha256::new();
        let mut add = |bytes: &[u8]| {
            hasher.update((bytes.len() as u64).to_le_bytes());
            hasher.update(bytes);
        };
        add(options.label);
        let names = self.names.iter().map(|(_, path, id)| (path.as_path(), id));
        for (path, id) in names.chain([(Path::new("/"), &Tree::ROOT)]) {
            let Node { file_type, permissions, owner, modified, device, target, xattrs, .. } =
                &self.tree.nodes[*id];
            let (kind, mode, count) =
                (*file_type as u32, u32::from(*permissions), xattrs.len() as u32);
            for number in
                [kind, mode, owner.0, owner.1, device.major, device.minor, modified.nanos, count]
            {
                add(&number.to_le_bytes());
            }
            let [path, first] = [path, &self.paths[id]].map(|it| it.as_os_str().as_bytes());
            let texts = [path, first, target, &self.hashes[id], &modified.seconds.to_le_bytes()];
            texts.into_iter().for_each(&mut add);
            xattrs.iter().flat_map(|(name, value)| [name, value]).for_each(|it| add(it));
        }
        let hash: Hash = hasher.finalize().into();
        let [name, secret] = [0, 16].map(|start| std::array::from_fn(|index| hash[start + index]));
        let uuid = self.args.uuid.unwrap_or(uuid::Builder::from_custom_bytes(name).into_uuid());
        self.args.with_known_secret(FormatOptions { uuid: uuid.into_bytes(), secret, ..options })
    }

    /// More than the tree takes, uncompressed.
    fn most_bytes(&self) -> u64 {
        let of_node = |node: &Node| {
            let items: usize = node.xattrs.values().map(|it| it.len() + 512).sum();
            node.stored_size() + 8 * (items + node.target.len()) as u64
        };
        self.nodes().map(of_node).sum::<u64>() + (self.names.len() as u64 + 1) * BYTES_FOR_A_NAME
    }

    /// Writes the image for chips like `geometry`, which it must fit if that has a number of blocks.
    pub fn write(
        &self,
        options: FormatOptions<'_>,
        geometry: Geometry,
        medium: Medium,
        output: &File,
    ) -> Result<String> {
        let options =
            FormatOptions { now: self.tree.nodes[Tree::ROOT].modified, ..self.settle(options) };
        let (most_bytes, block_size) = (self.most_bytes(), u64::from(geometry.block_size));
        // Root's reserve may take half of a volume.
        let blocks_for_reserve = options.root_reserve.unwrap_or(0).div_ceil(block_size) * 2;
        ensure!(blocks_for_reserve <= 1 << 22, "root's reserve is over half of the largest volume");
        let blocks = most_bytes * 3 / 2 / block_size + blocks_for_reserve + 128;
        let ram = Ram::new(Geometry { blocks: blocks.min(1 << 22) as u32, ..geometry })?;
        let root_reserve =
            options.root_reserve.or(Some((most_bytes / 100).clamp(16 << 10, 1 << 20)));
        // With `own-secret` the writable mount below would draw a secret into the image.
        let (features, rescue_reserve) = (FormatOptions::default().features, Some(0));
        let scratch =
            FormatOptions { bad_per_1024: 0, rescue_reserve, root_reserve, features, ..options };
        volume::format(&ram, &scratch)?;
        let tuning = Tuning { journal_blocks: Some(u32::MAX), ..Tuning::default() };
        let volume =
            volume::mount(&ram, &MountOptions { writable: true, tuning, ..Default::default() })?;
        self.fill(&volume)?;
        volume.commit()?;
        volume.make_read_only()?;

        let (ebm, template) = (volume.store().blocks(), options.template(geometry));
        let mapped = ebm.mapped_blocks()?;
        let size = (mapped.len() as u64 + 1) * block_size;
        let used = mapped.iter().map(|(leb, _)| leb.index()).fold(mapped.len(), usize::max);
        let cost = volume.blocks_when_tight();
        let fits = |blocks: &u32| {
            let sized =
                Superblock { geometry: Geometry { blocks: *blocks, ..geometry }, ..template };
            let used = if sized.is_tight() { used.max(cost) } else { used };
            u64::from(*blocks) >= blocks_for_reserve
                && volume::check_fit(template, *blocks, used, medium).is_ok()
        };
        // The first sizes that are not tight have less room than the last that are.
        let last_unfit = (0..=Superblock::MOST_TIGHT_BLOCKS + 1).rfind(|blocks| !fits(blocks));
        let least = (last_unfit.unwrap_or(0).max(used as u32)..=1 << 22).find(fits);
        let least = least.context("no chip is large enough for the tree")?;
        let least_bytes = Geometry { blocks: least, ..geometry }.bytes();
        ensure!(
            geometry.blocks == 0 || fits(&geometry.blocks),
            "the tree does not fit: its image has {size} bytes and with the reserves needs a partition of {least_bytes}, and there are {}",
            geometry.bytes()
        );
        let (mut output, mut written) = (BufWriter::with_capacity(1 << 20, output), Ok(()));
        let tail = vec![ERASED; (geometry.block_size % geometry.page_size) as usize];
        let mut pages = 0;
        let exported = ebm.export(template, &mut |page| {
            pages = (pages + 1) % geometry.pages_per_block();
            let tail = if pages == 0 { &tail[..] } else { &[] };
            written = output.write_all(page).and_then(|()| output.write_all(tail));
            written.as_ref().map_or(Err(Error::Device), |_| Ok(()))
        });
        written.and_then(|()| output.flush()).context("cannot write it")?;
        exported?;
        let (size, least, uuid) =
            (HumanBytes(size), HumanBytes(least_bytes), Uuid::from_bytes(ebm.superblock().uuid));
        let place = if medium == Medium::Ubi { "UBI volume" } else { "partition" };
        Ok(format!(
            "{} names in {size}, for a {place} of {least} or more\nUUID {uuid}",
            self.names.len()
        ))
    }

    fn fill(&self, volume: &Volume<&Ram>) -> Result<()> {
        let bar = byte_progress(
            "adding",
            self.nodes().map(|it| it.size).fold(0, u64::saturating_add),
            self.args.quiet,
        );
        let mut filler = Filler {
            volume,
            bar,
            inos: [(Tree::ROOT, Ino::ROOT)].into(),
            originals: HashMap::new(),
        };
        let root = &self.tree.nodes[Tree::ROOT];
        let (permissions, uid, gid) =
            (Some(root.permissions), Some(root.owner.0), Some(root.owner.1));
        volume.set_attributes(
            &Ino::ROOT,
            &Attributes { permissions, uid, gid, ..Attributes::default() },
        )?;
        filler.set_xattrs(Ino::ROOT, root)?;
        for (dir, path, id) in &self.names {
            let (node, name) =
                (&self.tree.nodes[*id], path.file_name().unwrap_or_default().as_bytes());
            let hash = self
                .hashes
                .get(id)
                .filter(|_| self.args.share_identical && node.size >= LEAST_SHARED);
            let name = Name { dir: filler.inos[dir], name };
            filler.add(name, *id, node, hash).with_context(|| format!("{path:?}"))?;
        }
        // Last, since a new entry sets the times of its directory.
        let directories =
            self.names.iter().map(|it| it.2).filter(|id| !self.tree.nodes[*id].entries.is_empty());
        for id in directories.chain([Tree::ROOT]) {
            let times = Some(Times::all(self.tree.nodes[id].modified));
            volume.set_attributes(
                &filler.inos[&id],
                &Attributes { times, ..Attributes::default() },
            )?;
        }
        Ok(())
    }
}

struct Filler<'a, 'r> {
    volume: &'a Volume<&'r Ram>,
    bar: ProgressBar,
    inos: HashMap<Id, Ino>,
    /// The first file with each content.
    originals: HashMap<Hash, Ino>,
}

impl Filler<'_, '_> {
    fn add(&mut self, name: Name<'_>, id: Id, node: &Node, hash: Option<&Hash>) -> Result<()> {
        let Node { file_type, permissions, owner: (uid, gid), device, modified, size, .. } = *node;
        if let Some(ino) = self.inos.get(&id) {
            return Ok(self.volume.link(ino, name, modified)?);
        }
        let new = NewInode {
            file_type,
            permissions,
            uid,
            gid,
            device,
            target: &node.target,
            xattrs: &[],
        };
        let ino = self.volume.create(name, &new, modified)?.ino;
        self.inos.insert(id, ino);
        self.set_xattrs(ino, node)?;
        self.bar.inc(size);
        match hash.map(|hash| *self.originals.entry(*hash).or_insert(ino)).filter(|it| *it != ino) {
            Some(source) => self.volume.remap(&Remap {
                source: &source,
                range: 0..size,
                target: &ino,
                offset: 0,
                now: None,
            })?,
            None if file_type == FileType::Regular => {
                node.read(|offset, bytes| Ok(self.volume.write(&ino, offset, bytes)?))?;
                self.volume.change(&ino, &Change { grow: Some(size), ..Change::default() })?;
            }
            None => {}
        }
        Ok(())
    }

    fn set_xattrs(&self, ino: Ino, node: &Node) -> Result<()> {
        for (name, value) in &node.xattrs {
            let xattr = Some(XattrChange { name, value: Some(value), expect: Expect::Any });
            let set =
                self.volume.set_attributes(&ino, &Attributes { xattr, ..Attributes::default() });
            set.with_context(|| format!("its attribute \"{}\"", name.escape_ascii()))?;
        }
        Ok(())
    }
}
