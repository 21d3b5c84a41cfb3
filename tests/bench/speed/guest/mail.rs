// SPDX-License-Identifier: GPL-2.0

//! A mail server's loop, after Filebench's varmail: of a thousand messages of 16 KiB on average in
//! one directory, it deletes one, delivers one, reads one and appends to it, and reads another.

use super::Setting;
use anyhow::{ensure, Result};
use grainfs_tests::model::operation::pattern;
use std::fs::File;
use std::io::{Read, Write};

const MESSAGES: usize = 1000;
const MEAN: usize = 16 << 10;
/// Each message is a range of this much text.
const TEXT: usize = 1 << 20;

struct Message {
    name: String,
    start: usize,
    len: usize,
}

struct Spool {
    rng: fastrand::Rng,
    text: Vec<u8>,
    messages: Vec<Message>,
    delivered: usize,
    buffer: Vec<u8>,
}

impl Spool {
    fn append(&mut self, file: &mut File, at: usize, len: usize, sync: bool) -> Result<()> {
        let message = &mut self.messages[at];
        file.write_all(&self.text[message.start + message.len..][..len])?;
        message.len += len;
        if sync {
            file.sync_all()?;
        }
        Ok(())
    }

    fn deliver(&mut self, len: usize, sync: bool) -> Result<()> {
        let (name, start) = (
            format!("m{:07}", self.delivered),
            self.rng.usize(..TEXT / 2),
        );
        let mut file = File::create_new(&name)?;
        self.delivered += 1;
        self.messages.push(Message {
            name,
            start,
            len: 0,
        });
        self.append(&mut file, self.messages.len() - 1, len, sync)
    }

    /// Comparing it is timed too, alike for every filesystem.
    fn read(&mut self, at: usize, writable: bool) -> Result<File> {
        let Message { name, start, len } = &self.messages[at];
        let mut file = File::options().read(true).append(writable).open(name)?;
        let read = file.read(&mut self.buffer)?;
        ensure!(
            self.buffer[..read] == self.text[*start..][..*len],
            "{name} has wrong bytes"
        );
        Ok(file)
    }

    /// Checks that the directory holds each message, and only `other_entries` beside them.
    fn verify(&mut self, other_entries: usize) -> Result<()> {
        let listed = std::fs::read_dir(".")?.count();
        ensure!(
            listed == other_entries + MESSAGES,
            "the directory has {listed} entries"
        );
        (0..MESSAGES).try_for_each(|at| self.read(at, false).map(drop))
    }

    fn round(&mut self) -> Result<()> {
        let [deleted, answered, fetched] = [(); 3].map(|()| self.rng.usize(..MESSAGES));
        let [delivery, answer] = [(); 2].map(|()| self.rng.usize(1..=MEAN));
        std::fs::remove_file(self.messages.swap_remove(deleted).name)?;
        self.deliver(delivery, true)?;
        let mut file = self.read(answered, true)?;
        self.append(&mut file, answered, answer, true)?;
        self.read(fetched, false).map(drop)
    }
}

/// The cost of one round of the loop.
pub fn serve(setting: &Setting) -> Result<f64> {
    let (rng, text) = (fastrand::Rng::with_seed(25), pattern(25, TEXT));
    let mut spool = Spool {
        rng,
        text,
        messages: Vec::new(),
        delivered: 0,
        buffer: vec![1; TEXT],
    };
    for _ in 0..MESSAGES {
        let len = spool.rng.usize(1..=2 * MEAN);
        spool.deliver(len, false)?;
    }
    rustix::fs::sync();
    let cost = setting
        .clock
        .each(0..setting.operations, |_| spool.round())?;
    spool.verify(setting.entries).map(|()| cost)
}
