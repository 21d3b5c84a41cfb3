// SPDX-License-Identifier: GPL-2.0

//! Finding a mount, of the module or of `grainfs fuse`, in the kernel's table of mounts.

use crate::text::without_octal_escapes;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

/// One line of the table.
#[derive(PartialEq, Eq)]
pub struct Mounted {
    /// The major and the minor number, which no other filesystem has while this one lives.
    device: Vec<u8>,
    directory: PathBuf,
    /// The image, if this is a mount of `grainfs fuse`.
    pub image: Option<PathBuf>,
    /// The device or the image, by the name under which it was mounted.
    pub source: PathBuf,
    /// The data device, by the name under which the module was given it.
    pub data_device: Option<PathBuf>,
}

/// The name under which the image at `path` is to appear in the table. That name is given as a
/// mount option, so the bytes that an option cannot hold are written as in a URL.
pub fn source_name(path: &Path) -> String {
    let encoded = |&byte: &u8| match byte {
        b'%' | b',' | b'\\' | b'"' | ..b' ' | 0x7f.. => format!("%{byte:02x}"),
        _ => char::from(byte).to_string(),
    };
    path.as_os_str().as_bytes().iter().map(encoded).collect()
}

fn path_of_source(name: &[u8]) -> PathBuf {
    let mut pieces = name.split(|&byte| byte == b'%');
    let mut path = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.len().min(2));
        path.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 16));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

fn parse(line: &[u8]) -> Option<Mounted> {
    let mut fields = line.split(|&byte| byte == b' ');
    let device = fields.nth(2)?.to_vec();
    let path = |field| PathBuf::from(OsString::from_vec(without_octal_escapes(field)));
    let directory = path(fields.nth(1)?);
    let mut rest = fields.skip_while(|&field| field != b"-").skip(1);
    let (kind, source) = (rest.next()?, rest.next()?);
    let is_ours = kind == grainfs::FUSE_TYPE.as_bytes();
    let image = is_ours.then(|| path_of_source(&without_octal_escapes(source)));
    let mut options = rest.next()?.split(|&byte| byte == b',');
    let data_device = options.find_map(|option| option.strip_prefix(b"datadev="));
    Some(Mounted {
        device,
        directory,
        source: image.clone().unwrap_or_else(|| path(source)),
        data_device: data_device.map(path),
        image,
    })
}

/// The mount that is on top at `directory`, whose path must be canonical.
pub fn mounted_at(directory: &Path) -> Option<Mounted> {
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let mut mounts = table.rsplit(|&byte| byte == b'\n').filter_map(parse);
    mounts.find(|mount| mount.directory == directory)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::ffi::OsStr;

    #[test]
    fn any_path_of_an_image_is_found_again_and_adds_no_option() {
        let path = Path::new(OsStr::from_bytes(b"/a b,suid\\%41\xff"));
        let name = source_name(path);
        assert!(!name.contains([',', '\\']));
        let name = name.replace(' ', "\\040");
        let line = format!("40 1 0:50 / /my\\040mount rw shared:1 - fuse.grainfs {name} rw");
        let mount = parse(line.as_bytes()).unwrap();
        assert_eq!(
            (&*mount.image.unwrap(), &*mount.directory),
            (path, Path::new("/my mount"))
        );
    }
}
