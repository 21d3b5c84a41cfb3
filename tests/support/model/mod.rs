// SPDX-License-Identifier: GPL-2.0

//! What Linux does for each operation, on a filesystem that is never full.

pub mod generate;
pub mod operation;
pub mod paper;
mod sharing;
pub mod snapshot;

use crate::model::operation::{
    pattern, split, File, Kind, Operation, Outcome, Path, RenameMode, Subject,
};
use crate::model::operation::{Movement, SECURITY_LABEL};
use crate::model::snapshot::{Snapshot, State};
use grainfs_engine::{Fallocate, FileKind, Policy, Settings};
use rustix::io::Errno;
use std::collections::BTreeMap;

type Id = u64;

#[derive(Clone)]
pub struct Model {
    /// Every path, the root too.
    paths: BTreeMap<Path, Id>,
    /// Their `links` are worked out for a snapshot.
    files: BTreeMap<Id, State>,
    open: Vec<Id>,
    next: Id,
    /// Whether a file can have chunks or shared contents, whose end is stored anew when it grows.
    may_grow_anew: bool,
}

/// The state that `kind` of file starts in.
pub fn initial(kind: &Kind) -> State {
    let label = matches!(kind, Kind::Secured).then_some(SECURITY_LABEL);
    let xattrs = label
        .map(|(name, value)| (name.to_owned(), value.to_vec()))
        .into_iter()
        .collect();
    let (kind, permissions, contents) = match kind {
        Kind::Regular | Kind::Secured => (FileKind::Regular, 0o644, Vec::new()),
        Kind::Directory => (FileKind::Directory, 0o755, Vec::new()),
        Kind::Fifo => (FileKind::Fifo, 0o600, Vec::new()),
        Kind::Symlink(target) => (FileKind::Symlink, 0o777, target.clone().into_bytes()),
    };
    State {
        kind,
        permissions,
        owner: (0, 0),
        links: 0,
        contents,
        xattrs,
    }
}

const POLICY: &str = "user.grainfs.policy";

fn policy_of(state: &State) -> Policy {
    let text = state.xattrs.get(POLICY).map_or(&[][..], Vec::as_slice);
    Settings::default().with(text).unwrap().policy
}

fn is_inside(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory)
        .is_some_and(|rest| rest.starts_with('/'))
}

impl Default for Model {
    fn default() -> Self {
        Self {
            paths: [(Path::new(), 0)].into(),
            files: [(0, initial(&Kind::Directory))].into(),
            open: Vec::new(),
            next: 1,
            may_grow_anew: false,
        }
    }
}

impl Model {
    pub fn paths(&self) -> impl Iterator<Item = (&Path, &State)> {
        self.paths.iter().map(|(path, id)| (path, &self.files[id]))
    }

    pub fn open_files(&self) -> usize {
        self.open.len()
    }

    /// The number that stands for `file` for as long as it lives.
    pub fn id(&self, file: &File) -> Result<Id, Errno> {
        match file {
            File::Named(path) => self.find(path),
            File::Open(index) => self.open.get(*index).copied().ok_or(Errno::NOENT),
        }
    }

    pub fn contents(&self, file: &File) -> &[u8] {
        self.id(file).map_or(&[], |id| &self.files[&id].contents)
    }

    /// Forgets the open files, as a crash does.
    pub fn close_all(&mut self) {
        self.open.clear();
    }

    /// Runs `operation` on `subject`, and fails unless it does what the model does. If `may_fill`,
    /// it may instead find no space and do nothing, or write less.
    pub fn check(
        &mut self,
        subject: &mut impl Subject,
        operation: &Operation,
        may_fill: bool,
    ) -> Outcome {
        let outcome = subject.apply(operation);
        match (outcome, operation) {
            // A level can lack room in the inode, and then nothing is set. A policy without one is.
            (Err(Errno::NOSPC), Operation::Policy(path, text))
                if may_fill && text.contains(':') =>
            {
                let without_level = Operation::Policy(path.clone(), "compress=zstd");
                _ = self.check(subject, &without_level, may_fill);
            }
            // The policy stands, and the chunks wait. Until they have gone, no range can be
            // shifted.
            (Err(Errno::NOSPC), Operation::Policy(..)) if may_fill => _ = self.apply(operation),
            (Err(Errno::NOSPC), Operation::Train(..) | Operation::Share { .. }) if may_fill => {}
            (Err(Errno::OPNOTSUPP), Operation::Fallocate { .. }) if may_fill => {}
            (Err(Errno::NOSPC), Operation::Reflink(ranges)) if may_fill => {
                self.follow_partial_clone(subject, ranges)
            }
            // A new owner needs an account.
            (Err(Errno::NOSPC), Operation::Chown(..)) if may_fill && subject.has_quotas() => {}
            (Err(Errno::NOSPC), Operation::Truncate { file, size })
                if may_fill && *size > self.contents(file).len() as u64 && self.may_grow_anew => {}
            // It may have made the file longer first.
            (Err(Errno::NOSPC), Operation::Fallocate { file, .. }) if may_fill => {
                let size = self.contents(file).len() as u64;
                subject
                    .apply(&Operation::Truncate {
                        file: file.clone(),
                        size,
                    })
                    .unwrap();
            }
            (
                Err(Errno::NOSPC),
                Operation::Create(..)
                | Operation::Link { .. }
                | Operation::OpenUnnamed
                | Operation::Name(..)
                | Operation::Rename { .. }
                | Operation::Write { .. }
                | Operation::Store { .. }
                | Operation::Transact(_)
                | Operation::Put(..)
                | Operation::Dedupe(_)
                | Operation::Unshare { .. }
                | Operation::CopyTree { .. }
                | Operation::Move(_)
                | Operation::Xattr { len: Some(_), .. },
            ) if may_fill => {}
            (
                Ok(written @ 1..),
                Operation::Write {
                    file,
                    offset,
                    len,
                    seed,
                },
            ) if may_fill && written < *len => {
                self.write(file, *offset, &pattern(*seed, *len)[..written])
                    .unwrap();
            }
            _ => assert_eq!(outcome, self.apply(operation), "{operation:?}"),
        }
        outcome
    }

    fn find(&self, path: &str) -> Result<Id, Errno> {
        self.paths.get(path).copied().ok_or(Errno::NOENT)
    }

    fn is_directory(&self, id: Id) -> bool {
        self.files[&id].kind == FileKind::Directory
    }

    fn state(&mut self, file: &File) -> Result<&mut State, Errno> {
        let id = self.id(file)?;
        Ok(self.files.get_mut(&id).unwrap())
    }

    /// The paths below `path`, with what follows it in each.
    fn below<'a>(&'a self, path: &'a str) -> impl Iterator<Item = (&'a str, Id)> {
        let start = format!("{path}/");
        self.paths
            .range(start..)
            .take_while(move |(other, _)| is_inside(other, path))
            .map(|(other, id)| (&other[path.len() + 1..], *id))
    }

    fn make(&mut self, state: State) -> Id {
        self.files.insert(self.next, state);
        self.next += 1;
        self.next - 1
    }

    /// Like [`Self::make`], for a file of `kind` in `directory`.
    fn make_in(&mut self, directory: &str, kind: &Kind) -> Id {
        let (mut state, parent) = (initial(kind), &self.files[&self.paths[directory]]);
        if matches!(state.kind, FileKind::Regular | FileKind::Directory) {
            state.xattrs.extend(
                parent
                    .xattrs
                    .get(POLICY)
                    .map(|text| (POLICY.to_owned(), text.clone())),
            );
        }
        self.make(state)
    }

    fn add(&mut self, path: &str, id: Id) -> Result<(), Errno> {
        self.find(split(path).0)?;
        if self.paths.contains_key(path) {
            return Err(Errno::EXIST);
        }
        self.paths.insert(path.to_owned(), id);
        Ok(())
    }

    fn check_removable(&self, path: &str, as_directory: bool) -> Result<(), Errno> {
        match (self.is_directory(self.find(path)?), as_directory) {
            (true, false) => Err(Errno::ISDIR),
            (false, true) => Err(Errno::NOTDIR),
            _ if self.below(path).next().is_some() => Err(Errno::NOTEMPTY),
            _ => Ok(()),
        }
    }

    /// Removes `path` and all below it, and returns them relative to it.
    fn detach(&mut self, path: &str) -> Vec<(Path, Id)> {
        let mut tree: Vec<(Path, Id)> = self
            .below(path)
            .map(|(rest, id)| (format!("/{rest}"), id))
            .collect();
        tree.extend(self.find(path).map(|id| (Path::new(), id)));
        tree.iter()
            .for_each(|(rest, _)| _ = self.paths.remove(&format!("{path}{rest}")));
        tree
    }

    fn attach(&mut self, path: &str, tree: Vec<(Path, Id)>) {
        self.paths.extend(
            tree.into_iter()
                .map(|(rest, id)| (format!("{path}{rest}"), id)),
        );
    }

    fn rename(&mut self, from: &str, to: &str, mode: RenameMode) -> Result<(), Errno> {
        let file = self.find(from)?;
        self.find(split(to).0)?;
        match (self.find(to), mode) {
            (Ok(_), RenameMode::NoReplace) => return Err(Errno::EXIST),
            (Err(error), RenameMode::Exchange) => return Err(error),
            _ if is_inside(to, from) => return Err(Errno::INVAL),
            (_, RenameMode::Exchange) if is_inside(from, to) => return Err(Errno::INVAL),
            _ if is_inside(from, to) => return Err(Errno::NOTEMPTY),
            (Ok(other), _) if other == file => return Ok(()),
            (Ok(_), RenameMode::Replace | RenameMode::Whiteout) => {
                self.check_removable(to, self.is_directory(file))?
            }
            _ => {}
        }
        let (moved, other) = (self.detach(from), self.detach(to));
        self.attach(to, moved);
        if mode == RenameMode::Exchange {
            self.attach(from, other);
        }
        if mode == RenameMode::Whiteout {
            let id = self.make(State {
                kind: FileKind::CharDevice,
                permissions: 0,
                ..initial(&Kind::Fifo)
            });
            self.add(from, id)?;
        }
        Ok(())
    }

    fn write(&mut self, file: &File, offset: u64, bytes: &[u8]) -> Outcome {
        let contents = &mut self.state(file)?.contents;
        let range = offset as usize..offset as usize + bytes.len();
        contents.resize(contents.len().max(range.end), 0);
        contents[range].copy_from_slice(bytes);
        Ok(bytes.len())
    }

    fn fallocate(
        &mut self,
        file: &File,
        mode: Fallocate,
        start: usize,
        end: usize,
    ) -> Result<(), Errno> {
        let is_chunked = policy_of(self.state(file)?).wants_chunks();
        let contents = &mut self.state(file)?.contents;
        let (size, aligned) = (contents.len(), (start | end) % 4096 == 0);
        match mode {
            Fallocate::Collapse | Fallocate::Insert if aligned && is_chunked => {
                return Err(Errno::OPNOTSUPP)
            }
            Fallocate::Collapse if aligned && end < size => _ = contents.drain(start..end),
            Fallocate::Insert if aligned && start < size => {
                _ = contents.splice(start..start, vec![0; end - start])
            }
            Fallocate::Collapse | Fallocate::Insert => return Err(Errno::INVAL),
            Fallocate::Zero { .. } | Fallocate::Punch => {
                contents[start.min(size)..end.min(size)].fill(0)
            }
            Fallocate::Allocate { .. } => {}
        }
        if let Fallocate::Allocate { keep_size: false } | Fallocate::Zero { keep_size: false } =
            mode
        {
            contents.resize(size.max(end), 0);
        }
        Ok(())
    }

    /// Drops the files that are neither named nor open.
    fn collect_garbage(&mut self) {
        let live: std::collections::BTreeSet<&Id> = self.paths.values().chain(&self.open).collect();
        self.files.retain(|id, _| live.contains(id));
    }
}

impl Subject for Model {
    fn apply(&mut self, operation: &Operation) -> Outcome {
        match operation {
            Operation::Create(path, kind) => {
                self.add(path, self.next)?;
                self.make_in(split(path).0, kind);
            }
            Operation::Put(path, seed, len) => {
                self.apply(&Operation::Create(path.clone(), Kind::Regular))?;
                self.write(&File::Named(path.clone()), 0, &pattern(*seed, *len))?;
            }
            Operation::Transact(edits) => {
                edits
                    .iter()
                    .try_for_each(|edit| self.id(edit.edited().0).map(drop))?;
                edits
                    .iter()
                    .try_for_each(|edit| self.apply(edit).map(drop))?;
            }
            Operation::Policy(path, text) => {
                let xattrs = &mut self.state(&File::Named(path.clone()))?.xattrs;
                xattrs.remove(POLICY);
                xattrs.extend(
                    (!text.is_empty()).then(|| (POLICY.to_owned(), text.as_bytes().to_vec())),
                );
                self.may_grow_anew = true;
            }
            Operation::Link { from, to } => {
                let id = self.find(from)?;
                if self.is_directory(id) && !self.paths.contains_key(to) {
                    return Err(Errno::PERM);
                }
                self.add(to, id)?;
            }
            Operation::Unlink(path) | Operation::RemoveDirectory(path) => {
                self.check_removable(path, matches!(operation, Operation::RemoveDirectory(_)))?;
                self.paths.remove(path);
            }
            Operation::Rename { from, to, mode } => self.rename(from, to, *mode)?,
            Operation::Write {
                file,
                offset,
                len,
                seed,
            } => return self.write(file, *offset, &pattern(*seed, *len)),
            Operation::Truncate { file, size } => {
                self.state(file)?.contents.resize(*size as usize, 0)
            }
            Operation::Store {
                file,
                offset,
                len,
                seed,
            } => _ = self.write(file, *offset, &pattern(*seed, *len))?,
            Operation::Fallocate {
                file,
                mode,
                offset,
                len,
            } => self.fallocate(file, *mode, *offset as usize, (offset + len) as usize)?,
            Operation::Xattr { path, name, len } => {
                let xattrs = &mut self.state(&File::Named(path.clone()))?.xattrs;
                match *len {
                    Some(len) => _ = xattrs.insert(name.clone(), pattern(len as u64, len)),
                    None => _ = xattrs.remove(name).ok_or(Errno::NODATA)?,
                }
            }
            Operation::Chmod(path, permissions) => {
                self.state(&File::Named(path.clone()))?.permissions = *permissions
            }
            Operation::Chown(path, uid, gid) => {
                self.state(&File::Named(path.clone()))?.owner = (*uid, *gid)
            }
            Operation::Open(path) => self.open.push(self.find(path)?),
            Operation::OpenUnnamed => {
                let id = self.make_in("", &Kind::Regular);
                self.open.push(id);
            }
            Operation::Name(index, path) => self.add(path, self.id(&File::Open(*index))?)?,
            Operation::Close(index) => {
                self.id(&File::Open(*index))?;
                self.open.remove(*index);
            }
            Operation::Map(file) | Operation::Move(Movement::Out(file) | Movement::In(file)) => {
                _ = self.id(file)?
            }
            Operation::Label(text) => {
                self.state(&File::Named(Path::new()))?.contents = text.clone().into_bytes()
            }
            Operation::Compact | Operation::Move(_) => {}
            Operation::Reflink(ranges) => self.reflink(ranges)?,
            Operation::Dedupe(ranges) => self.dedupe(ranges)?,
            Operation::Unshare { file, .. } => _ = self.id(file)?,
            Operation::CopyTree { from, to } => self.copy_tree(from, to)?,
            Operation::Train(path, _) => _ = self.find(path)?,
            Operation::Share { from, to } => _ = (self.find(from)?, self.find(to)?),
        }
        if self.files.len() > 2 * self.paths.len() + self.open.len() {
            self.collect_garbage();
        }
        Ok(0)
    }

    fn snapshot(&self) -> Snapshot {
        let mut links: BTreeMap<Id, u32> = BTreeMap::new();
        for (path, &id) in &self.paths {
            *links.entry(id).or_default() += 1 + u32::from(self.is_directory(id));
            if self.is_directory(id) && !path.is_empty() {
                *links.entry(self.paths[split(path).0]).or_default() += 1;
            }
        }
        let open = self
            .open
            .iter()
            .enumerate()
            .map(|(index, id)| (Snapshot::open_path(index), id));
        let all = self
            .paths
            .iter()
            .map(|(path, id)| (path.clone(), id))
            .chain(open);
        Snapshot::of(all.map(|(path, id)| {
            (
                path,
                *id,
                State {
                    links: links.get(id).copied().unwrap_or(0),
                    ..self.files[id].clone()
                },
            )
        }))
    }
}
