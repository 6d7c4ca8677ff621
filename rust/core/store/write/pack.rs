// SPDX-License-Identifier: GPL-2.0

//! Splitting new data into extents, compressed where that pays.

use super::extents::{add_raw, add_sealed, list_extent, room_for_extent};
use crate::ebm::{BlockWrite, Layout};
use crate::error::Result;
use crate::format::{Extent, Location, Payload, CHECKSUM, MAX_CLUSTER, MAX_RAW};
use crate::platform::{Algorithm, Compressor, Decompressor, Vec};
use crate::store::api::Compress;
use crate::store::log::{Head, Logs};
use crate::units::Ino;

/// Fewer bytes than this are never compressed.
const LEAST_CLUSTER: usize = 128;
/// A cluster that is too large for its place is shortened this many times at most.
const RETRIES: usize = 2;

struct Workspace {
    algorithm: Algorithm,
    compressor: Compressor,
    bytes: Vec<u8>,
    decompressor: Decompressor,
    unpacked: Vec<u8>,
}

impl Workspace {
    fn new(algorithm: Algorithm, cluster_size: usize) -> Result<Self> {
        Ok(Self {
            algorithm,
            compressor: Compressor::new(algorithm)?,
            bytes: Vec::filled(cluster_size, 0)?,
            decompressor: Decompressor::new(algorithm)?,
            unpacked: Vec::filled(cluster_size, 0)?,
        })
    }

    /// Whether its first `len` bytes give `cluster` back. In a kernel that has gone wrong they may
    /// not, and a checksum would then vouch for data that is lost.
    fn unpacks_to(&mut self, len: usize, cluster: &[u8]) -> bool {
        let unpacked = &mut self.unpacked[..cluster.len()];
        self.decompressor.decompress(&self.bytes[..len], unpacked) == Some(cluster.len())
            && unpacked == cluster
    }
}

pub(super) struct Packer {
    default: Option<Algorithm>,
    /// The log that takes the next transaction's data.
    head: Head,
    /// Clusters end at the multiples of this.
    cluster_size: u64,
    workspace: Option<Workspace>,
}

/// Whether some bytes are much more common than others in a sample. In compressed, encrypted and
/// random data none is.
fn may_shrink(bytes: &[u8]) -> bool {
    const STRIP: usize = 16;
    if bytes.len() < LEAST_CLUSTER {
        return false;
    }
    let strips = if bytes.len() > 8 << 10 { 16 } else { LEAST_CLUSTER / STRIP };
    let (mut seen, mut equal_pairs) = ([0u8; 256], 0usize);
    for strip in bytes
        .chunks_exact(bytes.len() / strips)
        .filter_map(<[u8]>::first_chunk::<STRIP>)
        .take(strips)
    {
        for byte in strip {
            let count = &mut seen[usize::from(*byte)];
            equal_pairs = equal_pairs.wrapping_add(usize::from(*count));
            *count = count.wrapping_add(1);
        }
    }
    let samples = strips * STRIP;
    let by_chance = samples * (samples - 1) / 2 / 256;
    equal_pairs > by_chance * 7 / 4
}

impl Packer {
    pub(super) fn new(layout: Layout) -> Self {
        let cluster_size = (layout.bytes().next_power_of_two() / 2).min(MAX_CLUSTER).into();
        Self { default: None, head: Head::Hot, cluster_size, workspace: None }
    }

    pub(super) fn set_default(&mut self, default: Option<Algorithm>) {
        self.default = default;
    }

    pub(super) fn head(&self) -> Head {
        self.head
    }

    pub(super) fn set_head(&mut self, head: Head) {
        self.head = head;
    }

    /// Gives back its memory until it is next needed.
    pub(super) fn free_compressor(&mut self) {
        self.workspace = None;
    }

    /// Appends the first extent of `bytes` to a log, and lists it there.
    pub(super) fn pack<B: BlockWrite>(
        &mut self,
        logs: &mut Logs<B>,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        compress: Compress,
    ) -> Result<Extent> {
        let algorithm = match compress {
            Compress::Default => self.default,
            Compress::Always => self.default.or(Some(Algorithm::Zstd)),
            Compress::Never => None,
        };
        let Some(algorithm) = algorithm else {
            return add_raw(logs, self.head, ino, offset, bytes);
        };

        let mut raw = 0;
        while raw < bytes.len().min(MAX_RAW as usize) {
            let cluster = self.first_cluster(offset + raw as u64, &bytes[raw..]);
            if may_shrink(cluster) {
                break;
            }
            raw += cluster.len();
        }
        if raw == 0 {
            let cluster = self.first_cluster(offset, bytes);
            if let Some(extent) = self.pack_cluster(logs, ino, offset, cluster, algorithm)? {
                return Ok(extent);
            }
            raw = cluster.len();
        }
        add_raw(logs, self.head, ino, offset, &bytes[..raw])
    }

    fn first_cluster<'a>(&self, offset: u64, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[..bytes.len().min((self.cluster_size - offset % self.cluster_size) as usize)]
    }

    /// Appends all or the start of `cluster` compressed, unless that saves less than an eighth.
    fn pack_cluster<B: BlockWrite>(
        &mut self,
        logs: &mut Logs<B>,
        ino: Ino,
        offset: u64,
        mut cluster: &[u8],
        algorithm: Algorithm,
    ) -> Result<Option<Extent>> {
        let head = self.head;
        let room = room_for_extent(logs, head, ino, offset, LEAST_CLUSTER as u32)?;
        let room = (room.min(u16::MAX.into()) - CHECKSUM) as usize;
        // Without memory the data goes as it is, which its budget allows.
        let Some(workspace) = self.workspace(algorithm) else { return Ok(None) };
        for _ in 0..=RETRIES {
            let worthwhile = &mut workspace.bytes[..cluster.len() - cluster.len() / 8];
            let Some(len) = workspace.compressor.compress(cluster, worthwhile) else { break };
            if len <= room {
                if !workspace.unpacks_to(len, cluster) {
                    logs.reader().blocks().log(format_args!(
                        "compression spoiled data of inode {ino}, which is stored as it is"
                    ));
                    self.free_compressor();
                    break;
                }
                let packed = &workspace.bytes[..len];
                let location = Location::Block(add_sealed(logs, head, ino, offset, packed)?);
                let (range, size) = (offset..offset + cluster.len() as u64, len as u32 + CHECKSUM);
                let payload = Payload::Packed { location, size, cluster: range.clone(), algorithm };
                let extent =
                    Extent { ino, range, payload, generation: logs.get(head).generation() };
                return list_extent(logs, head, &extent).map(|()| Some(extent));
            }
            cluster = &cluster[..(cluster.len() * room / len) * 7 / 8];
            if cluster.len() < LEAST_CLUSTER {
                break;
            }
        }
        Ok(None)
    }

    fn workspace(&mut self, algorithm: Algorithm) -> Option<&mut Workspace> {
        self.workspace.take_if(|workspace| workspace.algorithm != algorithm);
        if self.workspace.is_none() {
            self.workspace = Workspace::new(algorithm, self.cluster_size as usize).ok();
        }
        self.workspace.as_mut()
    }
}
