// SPDX-License-Identifier: GPL-2.0

//! The mount, and the one thread that has the volume.

use super::calls::{Calls, Message};
use super::files::Files;
use anyhow::{Context, Result};
use fuser::{Config, MountOption, Session, SessionACL};
use nix::sys::signal::{SigSet, Signal};
use std::path::Path;
use std::sync::mpsc::{channel, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// Background work that has found nothing to do is tried again after this long.
const REST: Duration = Duration::from_secs(1);
/// While there is some, calls have the volume for this long between two steps.
const TURN: Duration = Duration::from_millis(10);

pub struct Options<'a> {
    pub source: &'a Path,
    pub is_device: bool,
    pub writable: bool,
}

fn ending_signals() -> SigSet {
    SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP])
}

/// Keeps the signals that would end the process for [`run`], which first leaves the volume clean.
pub fn block_signals() -> Result<()> {
    Ok(ending_signals().thread_block()?)
}

/// Root's mount is for everyone, and Linux checks their rights. Anyone else's is theirs alone, and
/// shows them all, as the image itself does.
fn config(options: &Options<'_>, is_root: bool) -> Config {
    use MountOption::{DefaultPermissions, Dev, FSName, NoAtime, Subtype, Suid, RO};
    let mut config = Config::default();
    let source = FSName(options.source.to_string_lossy().into());
    config.mount_options = vec![source, Subtype("glintfs".into()), NoAtime];
    config.mount_options.extend((!options.writable).then_some(RO));
    if is_root {
        config.acl = SessionACL::All;
        config.mount_options.push(DefaultPermissions);
    }
    // A file may come from anyone.
    if is_root && options.is_device {
        config.mount_options.extend([Dev, Suid]);
    }
    config
}

fn work(files: &mut Files<'_>, messages: Receiver<Message>) {
    let mut due = Instant::now();
    loop {
        match messages.recv_timeout(due.saturating_duration_since(Instant::now())) {
            Ok(Message::Job(job)) => job(files),
            Err(RecvTimeoutError::Timeout) => {}
            Ok(Message::End) | Err(RecvTimeoutError::Disconnected) => return,
        }
        if Instant::now() >= due {
            let has_worked = files.background_step();
            due = Instant::now() + if has_worked { TURN } else { REST };
        }
    }
}

/// Serves the volume until it is unmounted, or a signal comes.
pub fn run(
    mut files: Files<'_>,
    directory: &Path,
    options: &Options<'_>,
    when_mounted: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (is_root, (sender, messages)) = (nix::unistd::geteuid().is_root(), channel());
    let calls = Calls { sender: sender.clone(), checks_rights: is_root };
    let session = Session::new(calls, directory, &config(options, is_root));
    let mut session = match session {
        Ok(session) => session,
        Err(error) => return files.finish().and(Err(error).context("cannot mount through FUSE")),
    };
    let (mut unmounter, on_signal) = (session.unmount_callable(), sender.clone());
    thread::spawn(move || {
        if let Err(error) = session.run() {
            eprintln!("glintfs: FUSE has failed: {error}");
        }
        sender.send(Message::End).is_ok()
    });
    thread::spawn(move || ending_signals().wait().is_ok() && on_signal.send(Message::End).is_ok());

    let served = when_mounted().map(|()| work(&mut files, messages));
    let finished = files.finish();
    served.and(finished).and(unmounter.unmount().context("cannot unmount it"))
}
