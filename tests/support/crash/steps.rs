// SPDX-License-Identifier: GPL-2.0

//! The operations that workloads are made of: one for each way in which the engine writes.
//!
//! They share the files `a`, `b` and `d/c`, and the directories `d` and `e`. A step first makes
//! what it needs and an earlier one has removed, so any step can follow any other.

use super::Rig;
use crate::model::operation::Operation::{self, *};
use crate::model::operation::RenameMode::{Exchange, NoReplace, Replace, Whiteout};
use crate::model::operation::{join, split, File, Kind, Movement, Path, RenameMode};
use grainfs_engine::Fallocate as Mode;

/// A name, and what gives the operation for a filesystem as it is.
pub type Step = (&'static str, fn(&mut Rig) -> Operation);

const BLOCK: u64 = 4096;

pub const STEPS: &[Step] = &[
    ("create", |rig| Create(rig.unused(""), Kind::Regular)),
    ("create-below", |rig| Create(rig.unused("d"), Kind::Regular)),
    ("create-secured", |rig| {
        Create(rig.unused(""), Kind::Secured)
    }),
    ("mkdir", |rig| Create(rig.unused("d"), Kind::Directory)),
    ("mkfifo", |rig| Create(rig.unused(""), Kind::Fifo)),
    ("symlink-inline", |rig| {
        Create(rig.unused("d"), Kind::Symlink("t".repeat(48)))
    }),
    ("symlink-run", |rig| {
        Create(rig.unused(""), Kind::Symlink("t".repeat(301)))
    }),
    ("symlink-block", |rig| {
        Create(rig.unused(""), Kind::Symlink("t".repeat(601)))
    }),
    ("link", |rig| Link {
        from: rig.path("a"),
        to: rig.unused("d"),
    }),
    ("unlink", |rig| Unlink(rig.path("a"))),
    ("unlink-below", |rig| Unlink(rig.path("d/c"))),
    ("rmdir", |rig| RemoveDirectory(rig.directory("e"))),
    ("rename", |rig| {
        rename(rig.path("a"), rig.unused(""), NoReplace)
    }),
    ("rename-across", |rig| {
        rename(rig.path("a"), rig.unused("d"), Replace)
    }),
    ("rename-over", |rig| {
        rename(rig.path("a"), rig.path("b"), Replace)
    }),
    ("rename-across-over", |rig| {
        rename(rig.path("d/c"), rig.path("a"), Replace)
    }),
    ("exchange", |rig| {
        rename(rig.path("a"), rig.path("d/c"), Exchange)
    }),
    ("move-directory", |rig| {
        rename(rig.directory("e"), rig.unused("d"), Replace)
    }),
    ("replace-directory", |rig| {
        rename(rig.directory("d"), rig.emptied("e"), Replace)
    }),
    ("exchange-directory", |rig| {
        rename(rig.directory("x"), rig.path("d/y"), Exchange)
    }),
    ("whiteout", |rig| {
        rename(rig.path("w"), rig.unused("d"), Whiteout)
    }),
    ("chmod", |rig| Chmod(rig.path("a"), 0o600)),
    ("chown", |rig| Chown(rig.directory("d"), 7, 8)),
    ("xattr", |rig| xattr(rig.path("a"), Some(20))),
    ("xattr-large", |rig| xattr(rig.path("a"), Some(4700))),
    ("xattr-directory", |rig| {
        xattr(rig.directory("e"), Some(400))
    }),
    ("xattr-remove", |rig| xattr(rig.with_xattr("a"), None)),
    ("label", |_| Label("a new label".to_owned())),
    ("compact", |_| Compact),
    ("tmpfile", |_| OpenUnnamed),
    ("name-tmpfile", |rig| Name(rig.unnamed(), rig.unused("d"))),
    ("unlink-open", |rig| Unlink(rig.opened("a"))),
    ("append-open", |rig| {
        let file = File::Open(rig.some_open());
        rig.append(file, 700)
    }),
    ("store-open", |rig| {
        let file = File::Open(rig.some_open());
        rig.store_at_end(file)
    }),
    ("close", |rig| Close(rig.some_open())),
    ("close-streamed", |rig| {
        let index = rig.some_open();
        let size = rig.model.contents(&File::Open(index)).len();
        _ = rig.prepare(&rig.append(File::Open(index), 4204 - size % 3));
        Close(index)
    }),
    ("append-1", |rig| rig.append_to("a", 1)),
    ("append-140", |rig| rig.append_to("a", 140)),
    ("append-1024", |rig| rig.append_to("a", 1024)),
    ("append-4096", |rig| rig.append_to("a", 4096)),
    ("append-other", |rig| rig.append_to("b", 300)),
    // The new contents take the sub-blocks that a live record has patched, as a node.
    ("reuse-grain", |rig| {
        let (other, file) = (rig.unused(""), rig.unused("d"));
        _ = rig.prepare(&Create(file.clone(), Kind::Regular));
        _ = rig.prepare(&Create(other.clone(), Kind::Regular));
        _ = rig.prepare(&xattr(other.clone(), Some(20)));
        _ = rig.prepare(&xattr(other.clone(), Some(21)));
        _ = rig.prepare(&xattr(other, None));
        rig.append(File::Named(file), 100)
    }),
    ("overwrite", |rig| write(rig.file("a", 200), 5, 150)),
    ("overwrite-end", |rig| {
        write(rig.file("a", 100), rig.size("a").saturating_sub(70), 400)
    }),
    // A tail that is alone in its block takes all of that block, and is overwritten there.
    ("overwrite-tail", |rig| {
        let file = rig.file("a", BLOCK);
        let end = rig.size("a").next_multiple_of(BLOCK);
        _ = rig.prepare(&rig.append(file.clone(), (end - rig.size("a")) as usize + 1));
        _ = rig.engine.fs.sync();
        _ = rig.prepare(&Chown(String::new(), 3, 4));
        write(file, end, BLOCK as usize)
    }),
    ("write-far", |rig| {
        write(rig.file("a", 0), rig.size("a") + 5000, 11)
    }),
    ("write-second-block", |rig| {
        write(rig.file("a", 0), BLOCK - 300, 600)
    }),
    ("truncate-0", |rig| Truncate {
        file: rig.file("a", 1),
        size: 0,
    }),
    ("truncate-1", |rig| Truncate {
        file: rig.file("a", 2),
        size: 1,
    }),
    ("truncate-half", |rig| Truncate {
        file: rig.file("b", 2),
        size: rig.size("b") / 2,
    }),
    ("truncate-up", |rig| Truncate {
        file: rig.file("a", 0),
        size: rig.size("a") + 9000,
    }),
    ("store", |rig| {
        let file = rig.file("a", 1);
        rig.store_at_end(file)
    }),
    ("store-start", |rig| Store {
        file: rig.file("a", 90),
        offset: 0,
        len: rig.size("a").min(90) as usize,
        seed: 3,
    }),
    ("map", |rig| Map(rig.file("a", 1))),
    ("allocate", |rig| {
        fallocate(
            rig.file("a", 0),
            Mode::Allocate { keep_size: false },
            rig.size("a"),
            9000,
        )
    }),
    ("preallocate", |rig| {
        fallocate(
            rig.file("a", 0),
            Mode::Allocate { keep_size: true },
            0,
            4 * BLOCK,
        )
    }),
    ("zero", |rig| {
        fallocate(rig.file("a", 400), Mode::Zero { keep_size: true }, 100, 300)
    }),
    ("zero-blocks", |rig| {
        fallocate(
            rig.file("b", 5000),
            Mode::Zero { keep_size: false },
            0,
            2 * BLOCK,
        )
    }),
    ("punch", |rig| {
        fallocate(rig.file("a", 400), Mode::Punch, 61, 300)
    }),
    ("punch-blocks", |rig| {
        fallocate(
            rig.file("a", 9000),
            Mode::Punch,
            4000,
            rig.size("a").saturating_sub(4100).max(1),
        )
    }),
    ("collapse", |rig| {
        fallocate(rig.file("a", BLOCK + 1), Mode::Collapse, 0, BLOCK)
    }),
    ("insert", |rig| {
        fallocate(rig.file("a", 1), Mode::Insert, 0, BLOCK)
    }),
];

/// The further steps of a filesystem with a data device.
pub const MOVES: &[Step] = &[
    ("move-out", |rig| Move(Movement::Out(rig.file("a", 1)))),
    ("move-out-other", |rig| {
        Move(Movement::Out(rig.file("b", 1)))
    }),
    ("move-in", |rig| Move(Movement::In(rig.file("a", 1)))),
    ("move-in-other", |rig| Move(Movement::In(rig.file("b", 1)))),
    ("move-all", |_| Move(Movement::AllOut)),
    ("overwrite-block", |rig| {
        write(rig.file("b", 2 * BLOCK + 1), BLOCK, BLOCK as usize)
    }),
    // With `commit=`, this is too large for the log, and goes in place.
    ("overwrite-large", |rig| {
        write(rig.file("b", 5 * BLOCK), 0, 4 * BLOCK as usize + 64)
    }),
];

/// One more for a disk.
pub const TRIM: &Step = &("trim", |_| Move(Movement::Trim(256 * BLOCK..272 * BLOCK)));

/// One more for a chip. Reading a file first shows whether its bits are flipping.
pub const CLEAN: &Step = &("move-clean", |rig| {
    _ = rig
        .engine
        .resolve("a")
        .and_then(|file| rig.engine.read(file, 0, 1));
    Move(Movement::Clean)
});

fn rename(from: Path, to: Path, mode: RenameMode) -> Operation {
    Rename { from, to, mode }
}

fn xattr(path: Path, len: Option<usize>) -> Operation {
    Xattr {
        path,
        name: "user.x".to_owned(),
        len,
    }
}

pub fn write(file: File, offset: u64, len: usize) -> Operation {
    Write {
        file,
        offset,
        len,
        seed: offset + len as u64,
    }
}

pub fn fallocate(file: File, mode: Mode, offset: u64, len: u64) -> Operation {
    Fallocate {
        file,
        mode,
        offset,
        len,
    }
}

pub fn named(path: &str) -> File {
    File::Named(path.to_owned())
}

/// Making what a step needs. On a full device that can fail, and then the step does.
impl Rig {
    fn has(&self, path: &str) -> bool {
        self.model.id(&named(path)).is_ok()
    }

    pub fn size(&self, path: &str) -> u64 {
        self.model.contents(&named(path)).len() as u64
    }

    pub fn directory(&mut self, path: &str) -> Path {
        if !self.has(path) {
            _ = self.prepare(&Create(path.to_owned(), Kind::Directory));
        }
        path.to_owned()
    }

    /// A directory with nothing in it.
    fn emptied(&mut self, path: &str) -> Path {
        if self.model.paths().any(|(other, _)| split(other).0 == path) {
            let aside = self.unused("");
            _ = self.prepare(&rename(path.to_owned(), aside, Replace));
        }
        self.directory(path)
    }

    /// A regular file of at least `size`.
    pub fn file(&mut self, path: &str, size: u64) -> File {
        if !self.has(path) {
            self.directory(split(path).0);
            _ = self.prepare(&Create(path.to_owned(), Kind::Regular));
        }
        if let Some(missing @ 1..) = size.checked_sub(self.size(path)) {
            _ = self.prepare(&self.append(named(path), missing as usize));
        }
        named(path)
    }

    /// Any file, with some bytes if it is new.
    fn path(&mut self, path: &str) -> Path {
        if !self.has(path) {
            self.file(path, 300);
        }
        path.to_owned()
    }

    pub fn unused(&mut self, directory: &str) -> Path {
        self.directory(directory);
        (0..)
            .map(|number| join(directory, &format!("new-{number}")))
            .find(|path| !self.has(path))
            .unwrap()
    }

    fn with_xattr(&mut self, path: &str) -> Path {
        let path = self.path(path);
        if self
            .model
            .paths()
            .any(|(other, state)| *other == path && state.xattrs.is_empty())
        {
            _ = self.prepare(&xattr(path.clone(), Some(500)));
        }
        path
    }

    fn opened(&mut self, path: &str) -> Path {
        let path = self.path(path);
        _ = self.prepare(&Open(path.clone()));
        path
    }

    /// The index of the last open file, which is `a` if there is no other.
    fn some_open(&mut self) -> usize {
        if self.model.open_files() == 0 {
            self.opened("a");
        }
        self.model.open_files().saturating_sub(1)
    }

    /// The index of a new open file with some bytes and no name.
    fn unnamed(&mut self) -> usize {
        let index = self.model.open_files();
        _ = self.prepare(&OpenUnnamed);
        _ = self.prepare(&write(File::Open(index), 0, 200));
        index
    }

    pub fn append(&self, file: File, len: usize) -> Operation {
        write(file.clone(), self.model.contents(&file).len() as u64, len)
    }

    fn append_to(&mut self, path: &str, len: usize) -> Operation {
        let file = self.file(path, 0);
        self.append(file, len)
    }

    pub fn store_at_end(&self, file: File) -> Operation {
        let size = self.model.contents(&file).len();
        Store {
            file,
            offset: size.saturating_sub(70) as u64,
            len: size.min(70),
            seed: 2,
        }
    }
}
