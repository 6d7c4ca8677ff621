// SPDX-License-Identifier: GPL-2.0

//! Making volumes: empty ones, factory images, and copies of those on a chip.

use super::controls::Volume;
use super::mount::attach;
use super::size::{check_size, sized_for, USUAL_BAD_PER_1024};
use crate::afs::Time;
use crate::device::Ram;
use crate::ebm::{self, probe, BlockRead, BlockWrite};
use crate::error::{Error, Refusal, Result};
use crate::ffs::Ffs;
use crate::format::{Features, Key, Settings, Superblock, MAX_LABEL};
use crate::mtd::{Medium, Mtd};
use crate::platform::{random_secret, wait_for_seed, Algorithm, SpareStack};
use crate::rescue;
use crate::store::{self, Journal, Needs, Priority, Store};
use crate::units::{Geometry, Peb};

/// Root's reserve is by default a hundredth of the volume, up to this many bytes.
const MOST_ROOT_RESERVE: u64 = 1 << 20;
/// An empty volume can be made in so many blocks of any size.
const SCRATCH_BLOCKS: u32 = 48;

/// How to format.
#[derive(Clone, Copy)]
pub struct FormatOptions<'a> {
    /// The volume's public name, which should be random.
    pub uuid: [u8; 16],
    /// The key of its hashes and checksums, which should be random.
    pub secret: [u8; 16],
    /// Up to [`MAX_LABEL`] bytes.
    pub label: &'a [u8],
    /// The root directory's times.
    pub now: Time,
    /// How data is compressed unless a mount says otherwise.
    pub compression: Option<Algorithm>,
    /// How many blocks in 1,024 of the whole chip can be bad before the volume shrinks.
    pub bad_per_1024: u32,
    /// Bytes that only root may use.
    pub root_reserve: Option<u64>,
    /// How many bytes of dirty data safe sync can save.
    pub rescue_reserve: Option<u64>,
    /// Feature bits to set.
    pub features: Features,
    /// Is told how many blocks are erased so far.
    pub progress: Option<&'a dyn Fn(u32)>,
}

impl Default for FormatOptions<'_> {
    fn default() -> Self {
        Self {
            uuid: [0; 16],
            secret: [0; 16],
            label: &[],
            now: Time::default(),
            compression: Some(Algorithm::Zstd),
            bad_per_1024: USUAL_BAD_PER_1024,
            root_reserve: None,
            rescue_reserve: None,
            features: Features::default(),
            progress: None,
        }
    }
}

impl FormatOptions<'_> {
    /// These options with what suits a kind of flash. Outside NAND hardly any driver has a panic
    /// write, so safe sync gets no reserve unasked, and a small volume can be tight.
    pub fn on(self, medium: Medium) -> Self {
        if medium == Medium::Nand {
            return self;
        }
        let features = self.features | Features::SMALL_RESERVES;
        Self { rescue_reserve: self.rescue_reserve.or(Some(0)), features, ..self }
    }

    /// The superblock of a factory image with these options, for chips with such pages and blocks.
    pub fn template(&self, geometry: Geometry) -> Superblock {
        let Self { uuid, secret, features, bad_per_1024: bad_reserve, .. } = *self;
        let most = u64::from(Superblock::DEFAULT_RESCUE - 1);
        let asked =
            self.rescue_reserve.map(|bytes| rescue::blocks_for(geometry, bytes).min(most) as u16);
        let rescue_blocks = asked.unwrap_or(Superblock::DEFAULT_RESCUE);
        Superblock {
            geometry: Geometry { blocks: 0, ..geometry },
            features,
            uuid,
            secret,
            bad_reserve,
            rescue_blocks,
        }
    }
}

fn count_bad(mtd: &impl Mtd) -> Result<u32> {
    (0..mtd.geometry().blocks).map(|peb| mtd.is_bad(Peb(peb)).map(u32::from)).sum()
}

/// Makes an empty volume. If it refuses the chip or the options, it has written nothing.
pub fn format<M: Mtd>(mtd: M, options: &FormatOptions<'_>) -> Result<()> {
    let (FormatOptions { label, compression, .. }, geometry) = (*options, mtd.geometry());
    geometry.check()?;
    if label.len() > MAX_LABEL {
        return Err(Error::NameTooLong);
    }
    let superblock = sized_for(options.template(geometry), &mtd, 0);
    check_size(&superblock, count_bad(&mtd)?, 0)?;

    let blocks = ebm::format(mtd, superblock, options.progress.unwrap_or(&|_| ()))?;
    let create = || Journal::create(blocks, store::Limits::default());
    let volume: Volume<M> = Ffs::new(SpareStack::new()?.run(create)?)?;
    let total = volume.store().usage().total;
    let root_reserve =
        options.root_reserve.unwrap_or((total / 100).min(MOST_ROOT_RESERVE)).min(total);
    let settings = Settings { compression, root_reserve, label }.encode();
    volume
        .store()
        .update(Needs::small(Priority::Always), |txn| txn.put(Key::SETTINGS, &settings))?;
    volume.make_root(options.now)?;
    volume.commit()?;
    volume.make_read_only()
}

/// Makes an empty volume with the default options if the flash is blank, and says whether it was.
/// It erases only a few blocks. After a power cut it can be called again.
pub fn format_if_blank(mtd: &impl Mtd, now: Time) -> Result<bool> {
    if !ebm::is_unformatted(mtd)? {
        return Ok(false);
    }
    // On a spare stack no signal would end the wait.
    let draw = || wait_for_seed().then(random_secret).flatten().ok_or(Error::Interrupted);
    let (mut uuid, secret) = (draw()?, draw()?);
    // The version and the variant of a random UUID.
    (uuid[6], uuid[8]) = (uuid[6] & 0x0f | 0x40, uuid[8] & 0x3f | 0x80);
    SpareStack::new()?.run(|| {
        let features = Features::SHARED_MAPS;
        let options = FormatOptions { uuid, secret, now, features, ..FormatOptions::default() };
        plant(mtd, &options.on(mtd.medium())).map(|()| true)
    })
}

fn plant(mtd: &impl Mtd, options: &FormatOptions<'_>) -> Result<()> {
    let (geometry, template) = (mtd.geometry(), options.template(mtd.geometry()));
    let ram = Ram::new(Geometry { blocks: SCRATCH_BLOCKS, ..geometry })?;
    let root_reserve = Some((geometry.bytes() / 200).min(MOST_ROOT_RESERVE));
    let (features, rescue_reserve) = (Features::default(), Some(0));
    format(&ram, &FormatOptions { features, rescue_reserve, root_reserve, ..*options })?;
    let source = attach(&ram, ebm::Limits::default())?;
    let used = source.mapped_blocks()?.len();
    check_size(&sized_for(template, mtd, used), count_bad(mtd)?, used)?;
    mtd.log(format_args!("the flash is blank, and is formatted now"));
    source.plant(template, mtd)
}

/// Puts an image on a chip, which keeps its erase counts. `progress` is told how many blocks are
/// done, and of how many. If it refuses, it has written nothing.
pub fn install(image: impl Mtd, chip: impl Mtd, progress: &dyn Fn(u32, u32)) -> Result<()> {
    let (found, geometry) = (probe(&image)?, chip.geometry());
    geometry.check()?;
    let blocks = if found.is_template() { 0 } else { geometry.blocks };
    if found.geometry != (Geometry { blocks, ..geometry }) {
        return Err(Refusal::WrongGeometry(found.geometry).into());
    }
    let source = attach(image, ebm::Limits::default())?;
    let (blocks, bad) = (source.mapped_blocks()?, count_bad(&chip)?);
    let highest = blocks.iter().map(|(leb, _)| leb.index()).max().unwrap_or(0);
    let used = blocks.len().max(highest);
    let superblock = if found.is_template() { sized_for(found, &chip, used) } else { found };
    let superblock = Superblock { features: source.features(), ..superblock };
    if found.is_template() {
        check_size(&superblock, bad, used)?;
    } else if bad > superblock.bad_reserve {
        check_size(&superblock, bad, blocks.len())?;
    }
    let all = geometry.blocks + blocks.len() as u32;
    let target = ebm::format(chip, superblock, &|erased| progress(erased, all))?;
    for (done, &(leb, mapping)) in (geometry.blocks + 1..).zip(blocks.iter()) {
        target.import(&source, leb, mapping)?;
        progress(done, all);
    }
    target.stop_writing()
}
