//! Reading, writing, truncating and syncing.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::pipe::{SpliceFlags, splice};

use crate::support::*;
use crate::volume::Volume;

pub fn cases() -> Vec<super::Case> {
    named![
        sizes_around_pages_and_blocks,
        append_and_exclusive_create,
        shrinking_then_growing_gives_zeros,
        random_writes_and_truncates,
        each_kind_of_sync_reaches_flash,
        parallel_writers,
        splice_and_sendfile,
        direct_io,
        runs_a_program,
    ]
}

fn sizes_around_pages_and_blocks(volume: &Volume) -> Result<()> {
    let edges = [1, 512, 2 * KIB, PAGE, 32 * KIB, 128 * KIB, MIB];
    let sizes = || edges.into_iter().flat_map(|edge| [edge - 1, edge, edge + 1]);
    let text = |size| b"compressible ".iter().copied().cycle().take(size).collect::<Vec<u8>>();
    for size in sizes() {
        fs::write(format!("noise{size}"), noise(size as u64, size))?;
        fs::write(format!("text{size}"), text(size))?;
    }
    volume.cycle()?;
    for size in sizes() {
        holds(format!("noise{size}"), &noise(size as u64, size))?;
        holds(format!("text{size}"), &text(size))?;
    }
    Ok(())
}

fn append_and_exclusive_create(volume: &Volume) -> Result<()> {
    let content = noise(1, 30_000);
    File::create_new("log")?;
    fails_with(File::create_new("log"), Errno::EXIST);
    for half in content.chunks(15_000) {
        for record in half.chunks(300) {
            let mut log = open_with("log", OFlags::APPEND)?;
            log.write_all(record)?;
            log.sync_data()?;
        }
        volume.cycle()?;
    }
    holds("log", &content)
}

fn shrinking_then_growing_gives_zeros(volume: &Volume) -> Result<()> {
    let mut expected = Vec::new();
    for (n, keep) in [0, 1, 100, PAGE, PAGE + 1, 70_000].into_iter().enumerate() {
        // The old bytes are in the cache or on flash; the file grows by truncate or by write.
        for (synced, by_write) in [(false, false), (false, true), (true, false), (true, true)] {
            let name = format!("{n}-{synced}-{by_write}");
            let mut content = noise(n as u64, 100_000);
            let mut file = open(&name)?;
            file.write_all(&content)?;
            if synced {
                file.sync_all()?;
            }
            file.set_len(keep as u64)?;
            if by_write {
                file.write_all_at(&[0], 99_999)?
            } else {
                file.set_len(100_000)?
            }
            content[keep..].fill(0);
            holds(&name, &content)?;
            expected.push((name, content));
        }
    }
    volume.cycle()?;
    expected.iter().try_for_each(|(name, content)| holds(name, content))
}

/// Changes a file at random, and compares it with a copy in memory.
fn scribble(name: &str, model: &mut Vec<u8>, seed: u64, steps: usize) -> Result<()> {
    let (file, mut rng) = (open(name)?, fastrand::Rng::with_seed(seed));
    for step in 0..steps {
        let at = rng.usize(..300 * KIB);
        match rng.u8(..12) {
            0 => {
                file.set_len(at as u64)?;
                model.resize(at, 0);
            }
            1 => file.sync_all()?,
            2 => {
                file.sync_data()?;
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
            }
            3 => holds(name, model).with_context(|| format!("seed {seed}, step {step}"))?,
            _ => {
                let longest = [100, PAGE, 40 * KIB][rng.usize(..3)];
                let bytes = noise(rng.u64(..), rng.usize(1..longest));
                file.write_all_at(&bytes, at as u64)?;
                model.resize(model.len().max(at + bytes.len()), 0);
                model[at..at + bytes.len()].copy_from_slice(&bytes);
            }
        }
    }
    holds(name, model)
}

fn random_writes_and_truncates(volume: &Volume) -> Result<()> {
    let mut model = Vec::new();
    for seed in 0..3 {
        scribble("file", &mut model, seed, 250)?;
        volume.cycle()?;
        holds("file", &model)?;
    }
    Ok(())
}

fn each_kind_of_sync_reaches_flash(volume: &Volume) -> Result<()> {
    type Sync = fn(&File) -> std::io::Result<()>;
    let sync = |_: &File| {
        rustix::fs::sync();
        Ok(())
    };
    let kinds: [(&str, OFlags, Sync); 6] = [
        ("fsync", OFlags::empty(), File::sync_all),
        ("fdatasync", OFlags::empty(), File::sync_data),
        ("syncfs", OFlags::empty(), |file| Ok(rustix::fs::syncfs(file)?)),
        ("sync", OFlags::empty(), sync),
        ("O_SYNC", OFlags::SYNC, |_| Ok(())),
        ("O_DSYNC", OFlags::DSYNC, |_| Ok(())),
    ];
    for (name, flags, sync) in kinds {
        let mut file = open_with(name, OFlags::CREATE | flags)?;
        file.sync_all()?;
        let before = volume.count("programs")?;
        file.write_all(b"a few bytes")?;
        sync(&file)?;
        ensure!(volume.count("programs")? > before, "{name} programmed no page");
    }
    Ok(())
}

fn parallel_writers(_: &Volume) -> Result<()> {
    let work = |seed: u64| -> Result<()> {
        let (name, moved) = (format!("file{seed}"), format!("moved{seed}"));
        let mut model = Vec::new();
        for round in 0..5 {
            scribble(&name, &mut model, seed * 10 + round, 30)?;
            fs::rename(&name, &moved)?;
            fs::hard_link(&moved, &name)?;
            fs::remove_file(&moved)?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..4).map(|seed| scope.spawn(move || work(seed))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a writer panicked"))
    })
}

fn splice_and_sendfile(volume: &Volume) -> Result<()> {
    let content = noise(1, 40_000);
    fs::write("source", &content)?;
    volume.cycle()?;
    let (source, len) = (open("source")?, content.len());
    assert_eq!(rustix::fs::sendfile(open("sent")?, &source, Some(&mut 0), len)?, len);
    let (reader, writer) = std::io::pipe()?;
    assert_eq!(splice(&source, Some(&mut 0), writer, None, len, SpliceFlags::empty())?, len);
    assert_eq!(splice(reader, None, open("spliced")?, None, len, SpliceFlags::empty())?, len);
    holds("sent", &content)?;
    holds("spliced", &content)
}

fn direct_io(volume: &Volume) -> Result<()> {
    let mut content = noise(1, 16 * PAGE);
    let mut memory = vec![0; content.len() + PAGE];
    let start = memory.as_ptr().align_offset(PAGE);
    let aligned = &mut memory[start..][..content.len()];
    aligned.copy_from_slice(&content);
    let mut direct = open_with("file", OFlags::CREATE | OFlags::DIRECT)?;
    let before = volume.count("programs")?;
    direct.write_all_at(aligned, 0)?;
    ensure!(volume.count("programs")? - before >= 30, "the direct write stayed in memory");
    holds("file", &content)?;

    open("file")?.write_all_at(b"buffered", 5000)?;
    content[5000..5008].copy_from_slice(b"buffered");
    direct.read_exact(aligned)?;
    same_bytes(aligned, &content)
}

fn runs_a_program(volume: &Volume) -> Result<()> {
    fs::copy("/bin/echo", "echo")?;
    volume.cycle()?;
    assert_eq!(sh("./echo hello")?, "hello");
    Ok(())
}
