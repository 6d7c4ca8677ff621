// SPDX-License-Identifier: GPL-2.0

//! Keeping a read-only mount from scrubbing while its flash is read here. Scrubbing moves blocks,
//! and a reader that missed a move would take the volume for damaged.

use super::Id;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{channel, RecvTimeoutError};
use std::thread;
use std::time::Duration;

/// Well within the 30 seconds for which the module heeds one request.
const RENEWAL: Duration = Duration::from_secs(5);

/// A file is absent if its device is not mounted, or if the module never scrubs read-only mounts.
fn request(files: &[PathBuf]) -> io::Result<()> {
    files.iter().try_for_each(|path| match File::options().write(true).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        opened => opened?.write_all(b"1"),
    })
}

fn hold<T>(files: &[PathBuf], renewal: Duration, work: impl FnOnce() -> T) -> T {
    if let Err(error) = request(files) {
        eprintln!("glintfs: cannot pause scrubbing, which may look like damage: {error}");
        return work();
    }
    let (running, ended) = channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(renewal) == Err(RecvTimeoutError::Timeout) {
                // It can fail now only because the volume is being unmounted.
                let _ = request(files);
            }
        });
        let _running = running;
        work()
    })
}

/// Runs `work` while no mount scrubs a device. `root` is where `sys` is found.
pub fn while_paused<T>(root: &Path, id: Id, work: impl FnOnce() -> T) -> T {
    let file = |id| root.join(format!("sys/fs/glintfs/{id}/pause"));
    hold(&Vec::from_iter(id.overlapping(root).into_iter().map(file)), RENEWAL, work)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;
    use std::time::Instant;

    #[test]
    fn the_mount_is_paused_before_the_work_starts() {
        let root = tempfile::tempdir().unwrap();
        let file = root.path().join("sys/fs/glintfs/mtd3/pause");
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        assert!(
            while_paused(root.path(), Id::Mtd(3), || !file.exists()),
            "an earlier module has no file"
        );
        fs::write(&file, "0").unwrap();
        assert_eq!(while_paused(root.path(), Id::Mtd(4), || fs::read(&file).unwrap()), b"0");
        assert_eq!(while_paused(root.path(), Id::Mtd(3), || fs::read(&file).unwrap()), b"1");
    }

    #[test]
    fn the_pause_is_renewed_until_the_work_ends() {
        let file = tempfile::NamedTempFile::new().unwrap();
        hold(&[file.path().into()], Duration::from_millis(1), || {
            for _ in 0..3 {
                fs::write(&file, "").unwrap();
                let start = Instant::now();
                while fs::read(&file).unwrap() != b"1" {
                    assert!(start.elapsed() < Duration::from_secs(30), "it is not renewed");
                    thread::yield_now();
                }
            }
        });
    }
}
