//! The benchmark's floor. On all cores, it concatenates each directory of buckets or rerank vectors into one file,
//! hashes what it reads and what it writes, and syncs the file. It sorts nothing and writes no outboard.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Rerank vectors of all cells share a directory, so a directory is cut into parts of about a bucket's cap.
const PART_BYTES: u64 = 100 << 20;

fn collect_parts(directory: &Path, parts: &mut Vec<Vec<PathBuf>>) -> io::Result<()> {
    let name = directory.file_name().unwrap_or_default().to_string_lossy();
    let holds_payloads = name == "vectors" || name.bytes().all(|digit| digit == b'0' || digit == b'1');
    let (mut part, mut bytes) = (Vec::new(), 0);
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() && entry.file_name() != "bao-outboard" {
            collect_parts(&entry.path(), parts)?;
        } else if holds_payloads {
            part.push(entry.path());
            bytes += entry.metadata()?.len();
            if bytes >= PART_BYTES {
                parts.push(std::mem::take(&mut part));
                bytes = 0;
            }
        }
    }
    parts.extend(Some(part).filter(|part| !part.is_empty()));
    Ok(())
}

fn copy(inputs: &[PathBuf], target: &Path, buffer: &mut [u8]) -> io::Result<()> {
    let (mut output, mut output_hash) = (File::create(target)?, blake3::Hasher::new());
    let mut filled = 0;
    for path in inputs {
        let (mut input, mut input_hash) = (File::open(path)?, blake3::Hasher::new());
        while let count @ 1.. = input.read(&mut buffer[filled..])? {
            input_hash.update(&buffer[filled..filled + count]);
            filled += count;
            if filled == buffer.len() {
                output_hash.update(buffer);
                output.write_all(buffer)?;
                filled = 0;
            }
        }
        std::hint::black_box(input_hash.finalize());
    }
    std::hint::black_box(output_hash.update(&buffer[..filled]).finalize());
    output.write_all(&buffer[..filled])?;
    output.sync_all()
}

fn main() -> io::Result<()> {
    let [source, target] = &std::env::args_os().skip(1).map(PathBuf::from).collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("usage: compactd-copy-floor SOURCE_ROOT TARGET_DIRECTORY"));
    };
    let (mut parts, next) = (Vec::new(), AtomicUsize::new(0));
    collect_parts(source, &mut parts)?;
    fs::create_dir_all(target)?;
    let work = || {
        let mut buffer = vec![0; 1 << 20];
        let mut turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&part| part < parts.len());
        turns.try_for_each(|part| copy(&parts[part], &target.join(part.to_string()), &mut buffer))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..std::thread::available_parallelism()?.get()).map(|_| scope.spawn(work)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| io::Error::other("a thread panicked"))?)
    })?;
    File::open(target)?.sync_all()
}
