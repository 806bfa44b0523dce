//! Asks each directory's file system on a thread of its own, so that one which hangs does not hide the others.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use super::system::disk::FileSystem;

/// The first question may stay stuck on a mount that has since been replaced, so it is repeated after this time.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(60);
/// A thread that is stuck in a system call cannot be cancelled. This bounds how many one directory can take.
const MOST_THREADS: u32 = 8;

type Answer = Result<FileSystem, String>;

/// The questions that have not been answered yet.
#[derive(Default)]
pub struct Probes(BTreeMap<PathBuf, Probe>);

struct Probe {
    sender: Sender<Answer>,
    answers: Receiver<Answer>,
    threads: u32,
    next_question: Instant,
    /// Until when a sample waits for the answer.
    deadline: Instant,
}

impl Probes {
    /// Leaves out the directories that have not answered within `patience`. Later calls do not wait for those again.
    pub fn ask(
        &mut self,
        directories: &[PathBuf],
        patience: Duration,
        question: fn(&Path) -> Answer,
    ) -> BTreeMap<PathBuf, Answer> {
        let now = Instant::now();
        self.0.retain(|directory, _| directories.contains(directory));
        for directory in directories {
            let probe = self.0.entry(directory.clone()).or_insert_with(|| {
                let (sender, answers) = channel();
                Probe { sender, answers, threads: 0, next_question: now, deadline: now + patience }
            });
            if probe.next_question <= now && probe.threads < MOST_THREADS {
                let (sender, directory) = (probe.sender.clone(), directory.clone());
                let thread = std::thread::Builder::new().name("sensor".to_owned());
                if thread.spawn(move || drop(sender.send(question(&directory)))).is_ok() {
                    probe.threads += 1;
                    probe.next_question = now + ASK_AGAIN_AFTER;
                }
            }
        }
        let mut answered = BTreeMap::new();
        for (directory, probe) in &self.0 {
            if let Ok(answer) = probe.answers.recv_timeout(probe.deadline.saturating_duration_since(Instant::now())) {
                answered.insert(directory.clone(), answer);
            }
        }
        self.0.retain(|directory, _| !answered.contains_key(directory));
        answered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    static DEAD_MOUNT: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

    fn question(directory: &Path) -> Answer {
        if directory == Path::new("/dead") {
            drop(DEAD_MOUNT.lock());
        }
        Err("answered".to_owned())
    }

    #[test]
    fn a_dead_mount_takes_one_thread_and_hides_no_other() {
        let (mut probes, directories) = (Probes::default(), ["/dead".into(), "/live".into()]);
        let hang = DEAD_MOUNT.lock();
        for patience in [Duration::from_secs(1), Duration::from_secs(3600)] {
            assert!(probes.ask(&directories, patience, question).keys().eq(&directories[1..]));
        }
        assert_eq!(probes.0[&directories[0]].threads, 1);
        drop(hang);
        while probes.ask(&directories, Duration::from_secs(3600), question).len() < 2 {}
    }
}
