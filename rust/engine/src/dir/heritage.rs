// SPDX-License-Identifier: GPL-2.0

//! What a directory hands on to a new file: its project, its flags, its policy and its dictionary.

use super::create::NewFile;
use super::Directories;
use crate::file::dictionary::Held;
use crate::file::{Encoder, Files, Plan};
use crate::format::{
    Compression, DictionaryRole, FileKind, Flags, Inode, InodeNo, Level, Policy, Project, Settings,
    Timestamp,
};
use crate::platform::Platform;
use crate::stack::apart;
use crate::Result;
use core::sync::atomic::Ordering::Relaxed;

/// What a new file gets from its directory.
#[derive(Clone, Copy)]
pub(crate) struct Heritage {
    project: Project,
    flags: Flags,
    pub(super) settings: Settings,
    pub(super) dictionary: Option<InodeNo>,
}

impl Heritage {
    #[inline(always)]
    pub(crate) fn apply(&self, inode: &mut Inode) {
        (inode.project, inode.hands_on_project) = (self.project.id, self.project.is_inherited);
        (inode.policy, inode.level) = (self.settings.policy, self.settings.level);
        inode.flags = self.flags;
        inode.role = self
            .dictionary
            .map_or(DictionaryRole::None, DictionaryRole::User);
    }

    /// The inode that `new` will have, as far as that decides how its contents are stored.
    pub(super) fn template(&self, new: &NewFile<'_>) -> Inode {
        let mut inode = new.inode(InodeNo::ROOT, 0, InodeNo::ROOT, Timestamp(0));
        self.apply(&mut inode);
        inode
    }

    /// Stores the `contents` of `new` in newly reserved grains, and records that in `plan`.
    #[inline(always)]
    pub(super) fn fill<P: Platform>(
        &self,
        files: &Files<P>,
        plan: &mut Plan<'_, P>,
        new: &NewFile<'_>,
        contents: &[u8],
    ) -> Result {
        let workspace = (self.settings.policy.wants_chunks())
            .then(|| files.workspace_with([self.dictionary, None]));
        let mut workspace = workspace.transpose()?;
        apart(|| {
            Encoder::fill_new_file(
                plan,
                workspace.as_deref_mut(),
                &self.template(new),
                contents,
            )
        })
    }
}

impl<P: Platform> Directories<P> {
    /// The method and the level for new regular files whose directory names no method.
    pub(crate) fn default_compression(&self) -> Settings {
        let [method, level] = self.default_compression.load(Relaxed).to_le_bytes();
        Settings {
            policy: Policy::from_numbers([0, method, 0]).unwrap_or_default(),
            level: Level::new(level).unwrap_or_default(),
        }
    }

    pub(crate) fn set_default_compression(&self, method: Compression, level: Level) {
        let both = u16::from_le_bytes([method as u8, level.get()]);
        self.default_compression.store(both, Relaxed);
    }

    /// What `parent` hands on to `new`. Its dictionary is among that only if it is `held`.
    #[inline(always)]
    pub(crate) fn heritage(
        &self,
        parent: &Inode,
        held: &Held<'_, P>,
        new: &NewFile<'_>,
    ) -> Heritage {
        let (kind, mut settings) = (new.kind(), Settings::of(parent));
        match (kind, settings.policy.compress) {
            (FileKind::Regular, Compression::None) => {
                let default = self.default_compression();
                (settings.policy.compress, settings.level) =
                    (default.policy.compress, default.level);
            }
            (FileKind::Regular | FileKind::Directory, _) => {}
            _ => settings = Settings::default(),
        }
        let is_of_use = |&dictionary: &InodeNo| {
            let methods = [parent.policy.compress, settings.policy.compress];
            methods == [Compression::Zstd; 2] && held.admits(dictionary, new.uid)
        };
        Heritage {
            project: match parent.hands_on_project {
                true => Project {
                    id: parent.project,
                    is_inherited: kind == FileKind::Directory,
                },
                false => Project::default(),
            },
            flags: parent.flags.inherited(kind),
            settings,
            dictionary: parent.dictionary().filter(is_of_use),
        }
    }
}
