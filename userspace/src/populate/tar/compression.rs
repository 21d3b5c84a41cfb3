// SPDX-License-Identifier: GPL-2.0

//! Recognising a compressed archive, and running the program that decompresses it, as GNU tar does.

use super::header::{starts_an_archive, RECORD};
use anyhow::{bail, Context, Result};
use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, Receiver};

struct Compression {
    magic: &'static [&'static [u8]],
    /// The endings of a file's name, which count only if no magic number is recognised.
    suffixes: &'static [&'static str],
    /// Commands that decompress the format when `-dc` is added. The first that is installed is
    /// used.
    commands: &'static [&'static [&'static str]],
}

const COMPRESSIONS: [Compression; 8] = [
    // gzip also reads the output of compress.
    Compression {
        magic: &[b"\x1f\x8b", b"\x1f\x9d"],
        suffixes: &["gz", "tgz", "taz", "Z", "taZ"],
        commands: &[&["gzip"]],
    },
    Compression {
        magic: &[b"BZh"],
        suffixes: &[],
        commands: &[&["bzip2"], &["lbzip2"]],
    },
    Compression {
        magic: &[b"\xfd7zXZ\0"],
        suffixes: &[],
        commands: &[&["xz"]],
    },
    // The LZMA format has no magic number. These bytes are its usual settings.
    Compression {
        magic: &[b"\x5d\0\0"],
        suffixes: &["lzma", "tlz"],
        commands: &[&["xz"]],
    },
    Compression {
        magic: &[b"LZIP"],
        suffixes: &[],
        commands: &[&["lzip"], &["xz", "--format=lzip"]],
    },
    Compression {
        magic: &[b"\x89LZO"],
        suffixes: &[],
        commands: &[&["lzop"]],
    },
    // pzstd begins with a skippable frame.
    Compression {
        magic: &[b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"],
        suffixes: &["zst", "tzst"],
        commands: &[&["zstd"]],
    },
    Compression {
        magic: &[b"\x04\x22\x4d\x18", b"\x02\x21\x4c\x18"],
        suffixes: &["lz4"],
        commands: &[&["lz4"]],
    },
];

impl Compression {
    /// Returns the compression of the file at `path`, which begins with `start`.
    fn recognise(start: &[u8], path: &Path) -> Option<&'static Self> {
        let by_magic = |it: &&Self| it.magic.iter().any(|magic| start.starts_with(magic));
        let by_name = |it: &&Self| {
            it.suffixes
                .iter()
                .any(|&it| path.extension() == Some(it.as_ref()))
        };
        if starts_an_archive(start) {
            return None;
        }
        COMPRESSIONS
            .iter()
            .find(by_magic)
            .or_else(|| COMPRESSIONS.iter().find(by_name))
    }

    fn spawn(&self) -> Result<(&'static str, Child)> {
        for words in self.commands {
            let mut command = Command::new(words[0]);
            command
                .args(&words[1..])
                .arg("-dc")
                .stdin(Stdio::piped())
                .stdout(Stdio::piped());
            match command.spawn() {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                child => {
                    return Ok((
                        words[0],
                        child.with_context(|| format!("cannot run {}", words[0]))?,
                    ))
                }
            }
        }
        bail!(
            "it is compressed; install {} to read it",
            self.commands[0][0]
        )
    }
}

/// Returns the bytes of `file`, which was opened as `path`, decompressed if need be. The file can
/// be a pipe.
pub fn decompressed(file: File, path: &Path) -> Result<Box<dyn Read>> {
    let mut start = Vec::new();
    (&file).take(RECORD as u64).read_to_end(&mut start)?;
    let compression = Compression::recognise(&start, path);
    let input = Cursor::new(start).chain(file);
    match compression {
        Some(compression) => Ok(Box::new(Decompressor::start(compression, input)?)),
        None => Ok(Box::new(input)),
    }
}

/// The output of a decompressing program. If the program fails, the output ends with an error, so a
/// damaged file is never taken for a shorter archive.
struct Decompressor {
    program: &'static str,
    child: Child,
    output: ChildStdout,
    /// The error that kept the program from getting all of its input, if there was one.
    read_error: Receiver<io::Error>,
}

impl Decompressor {
    fn start(compression: &Compression, mut input: impl Read + Send + 'static) -> Result<Self> {
        let (program, mut child) = compression.spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (mut pipe, output) = pipes.context("the decompressor has no pipes")?;
        let (report, read_error) = mpsc::channel();
        let decompressor = Self {
            program,
            child,
            output,
            read_error,
        };
        // A pipe cannot be rewound past the magic number, so a thread feeds the program.
        std::thread::Builder::new().spawn(move || match io::copy(&mut input, &mut pipe) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => _ = report.send(error),
            _ => {}
        })?;
        Ok(decompressor)
    }
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.output.read(buffer)?;
        if len > 0 || buffer.is_empty() {
            return Ok(len);
        }
        let status = self.child.wait()?;
        if let Ok(error) = self.read_error.try_recv() {
            return Err(error);
        }
        if !status.success() {
            let program = self.program;
            return Err(io::Error::other(format!(
                "the archive is damaged: {program} cannot decompress it; get a sound copy"
            )));
        }
        Ok(0)
    }
}

impl Drop for Decompressor {
    fn drop(&mut self) {
        // Both calls do nothing if the program has already been waited for.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
