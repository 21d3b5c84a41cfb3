// SPDX-License-Identifier: GPL-2.0

//! The fuzz target of the tar reader.
//!
//! Random bytes would never get past a header's checksum. The input is therefore read as choices
//! from which an archive is written, and any field, record or body of that can be replaced with raw
//! bytes of the input.

use super::Input;
use crate::engine::{Engine, MIB, NOW};
use grainfs_tools::populate::{Archive, Clock};
use std::io::Cursor;

const RECORD: usize = 512;

const NAMES: [&str; 14] = [
    "a", "b", "d", "d/", "d/a", "d/e/f", "a/b", ".", "", "/", "..", "../a", "/d/../b", "d/.",
];
const MAGIC: [&[u8]; 3] = [b"ustar\x0000", b"ustar  \0", b""];
const NUMBERS: [u64; 12] = [
    0,
    1,
    2,
    511,
    512,
    513,
    4096,
    1 << 21,
    u32::MAX as u64,
    1 << 46,
    1 << 63,
    u64::MAX,
];
const TIMES: [&str; 5] = [
    "0",
    "-1.5",
    "1.1234567891",
    "-9223372036854775808",
    "99999999999.9",
];
const ACLS: [&str; 5] = [
    "user::rw-\nuser:root:r--\t#note\ngroup::r--\nmask::r--\nother::---\n",
    "u::rwx,g:a\\040b:r:7,g::r,m:rw,o:x",
    "u::rw,g::r,o::r",
    "u::rw,u:1:r,g::r,o::r",
    "u::rw,g:no\\040such:r,g::r,m::r,o::r",
];
const XATTRS: [(&str, &[u8]); 9] = [
    ("user.a%3D%25", b"\n\0"),
    ("trusted.a", b""),
    ("com.apple.provenance", b"a"),
    ("security.capability", b"\0\0\0\x02................"),
    ("user.grainfs.policy", b"compress=lz4"),
    ("user.grainfs.policy", b"protect=parity,compress=zstd"),
    ("user.grainfs.policy", b"protect=none"),
    ("system.posix_acl_access", ACL_VALUE),
    ("system.posix_acl_default", ACL_VALUE),
];
const ACL_VALUE: &[u8] =
    b"\x02\0\0\0\x01\0\x06\0....\x02\0\x06\0\x07\0\0\0\x04\0\x04\0....\x10\0\x06\0....\x20\0\0\0....";

/// Unpacks an archive that `data` describes, and checks the filesystem. Returns whether the archive
/// was taken.
pub fn tar(data: &[u8]) -> bool {
    let mut writer = Writer {
        input: Input(data),
        volumes: vec![Vec::new()],
    };
    let clock = writer.input.pick(&[Clock::Real, Clock::Fixed(NOW)]);
    for _ in 0..=writer.input.below(8) {
        writer.member();
    }
    writer.end();
    let mut volumes = writer.volumes.into_iter().map(Cursor::new);
    let Ok(mut archive) = Archive::from_reader("first".into(), volumes.next().unwrap()) else {
        return false;
    };
    volumes.for_each(|volume| archive.add_volume("later".into(), volume));
    let engine = Engine::new(4 * MIB);
    let outcome = archive.unpack(&engine.fs, clock);
    engine.assert_clean();
    let said = outcome
        .as_ref()
        .map_or_else(|error| format!("{error:#}"), |lines| lines.concat());
    assert!(
        !said.contains(char::is_control),
        "a message is not escaped: {said:?}"
    );
    outcome.is_ok()
}

struct Writer<'a> {
    input: Input<'a>,
    volumes: Vec<Vec<u8>>,
}

fn pax_record(key: &[u8], value: &[u8]) -> Vec<u8> {
    let len = format!("{:05} ", 6 + key.len() + value.len() + 2);
    [len.as_bytes(), key, b"=", value, b"\n"].concat()
}

fn octal(number: u64) -> Vec<u8> {
    match number < 1 << 33 {
        true => format!("{number:011o} ").into_bytes(),
        false => [&[0x80, 0, 0, 0], &number.to_be_bytes()[..]].concat(),
    }
}

fn put(record: &mut [u8], at: usize, bytes: &[u8]) {
    record
        .iter_mut()
        .skip(at)
        .zip(bytes)
        .for_each(|(to, from)| *to = *from);
}

impl Writer<'_> {
    fn rarely(&mut self) -> bool {
        self.input.below(32) == 1
    }

    /// Returns `bytes`, now and then with a part replaced.
    fn mangled(&mut self, bytes: impl Into<Vec<u8>>) -> Vec<u8> {
        let mut bytes = bytes.into();
        while self.rarely() {
            let start = self.input.below(bytes.len() + 1);
            let (end, len) = (
                bytes.len().min(start + self.input.below(16)),
                self.input.below(16),
            );
            bytes.splice(start..end, self.input.bytes(len));
        }
        bytes
    }

    fn name(&mut self) -> Vec<u8> {
        let times = if self.rarely() {
            self.input.pick(&[2, 255, 256, 1000])
        } else {
            1
        };
        let name = self.input.pick(&NAMES).repeat(times);
        self.mangled(name)
    }

    fn append(&mut self, bytes: &[u8]) {
        let volume = self.volumes.last_mut().unwrap();
        volume.extend(bytes);
        volume.resize(volume.len().next_multiple_of(RECORD), 0);
    }

    /// Writes a header. `extra` holds fields that only some formats have, each with its offset.
    fn header(&mut self, kind: u8, name: &[u8], size: usize, extra: &[(usize, &[u8])]) {
        let mut record = vec![0; RECORD];
        put(&mut record[..100], 0, name);
        put(&mut record, 100, b"0004755");
        put(&mut record, 124, &octal(size as u64));
        put(&mut record, 156, &[kind]);
        put(&mut record, 157, self.input.pick(&NAMES).as_bytes());
        put(&mut record, 257, self.input.pick(&MAGIC));
        extra
            .iter()
            .for_each(|(at, bytes)| put(&mut record, *at, bytes));
        while self.rarely() {
            let at = self
                .input
                .pick(&[0, 100, 108, 116, 124, 136, 156, 329, 337, 345, 386, 482]);
            let (number, len) = (octal(self.input.pick(&NUMBERS)), self.input.below(13));
            let raw = self.input.bytes(len);
            put(&mut record, at, &self.input.pick(&[number, raw]));
        }
        put(&mut record, 148, b"        ");
        let sum: u32 = record.iter().map(|&byte| u32::from(byte)).sum();
        put(&mut record, 148, format!("{sum:06o}\0").as_bytes());
        self.append(&record);
    }

    fn with_body(&mut self, kind: u8, name: &[u8], body: Vec<u8>) {
        let body = self.mangled(body);
        self.header(kind, name, body.len(), &[]);
        self.append(&body);
    }

    fn any_pax_record(&mut self) -> Vec<u8> {
        let input = &mut self.input;
        let (key, value): (String, Vec<u8>) = match input.below(6) {
            0 => (
                input.pick(&["path", "linkpath", "GNU.sparse.name"]).into(),
                self.name(),
            ),
            1 => (
                input.pick(&["mtime", "atime"]).into(),
                input.pick(&TIMES).into(),
            ),
            2 => {
                let keys = [
                    "uid",
                    "gid",
                    "size",
                    "RHT.security.selinux",
                    "SCHILY.fflags",
                ];
                (
                    input.pick(&keys).into(),
                    input.pick(&NUMBERS).to_string().into(),
                )
            }
            3 => {
                let key = input.pick(&["SCHILY.acl.access", "SCHILY.acl.default"]);
                (key.into(), input.pick(&ACLS).into())
            }
            _ => {
                let (name, value) = input.pick(&XATTRS);
                let vendor = input.pick(&["SCHILY", "SCHILY", "LIBARCHIVE"]);
                (format!("{vendor}.xattr.{name}"), value.into())
            }
        };
        pax_record(&self.mangled(key), &self.mangled(value))
    }

    fn member(&mut self) {
        for _ in 0..self.input.below(3) {
            let kind = self.input.pick(b"xxxxXgLKV");
            let body = match kind {
                b'L' | b'K' => self.name(),
                _ => (0..=self.input.below(3))
                    .flat_map(|_| self.any_pax_record())
                    .collect(),
            };
            self.with_body(kind, b"extension", body);
        }
        let (kind, name) = (self.input.pick(b"00\x001234556D7ASSSM"), self.name());
        let len = self.input.pick(&[0, 1, 512, 5000, 140_000]);
        match kind {
            b'S' => self.sparse_file(&name),
            b'M' => self.continued_file(&name, len),
            b'1'..=b'6' => self.header(kind, &name, len, &[]),
            _ => self.with_body(kind, &name, vec![kind; len]),
        }
    }

    fn sparse_file(&mut self, name: &[u8]) {
        let (mut map, mut size, mut contents) = (Vec::new(), 0u64, Vec::new());
        for _ in 0..self.input.below(7) {
            let (start, len) = (
                size.wrapping_add(self.input.amount()),
                self.input.pick(&NUMBERS[..7]),
            );
            let start = if self.rarely() {
                self.input.pick(&NUMBERS)
            } else {
                start
            };
            map.extend([start, len]);
            size = start.wrapping_add(len);
            contents.resize(contents.len() + len as usize, b's');
        }
        let entries: Vec<u8> = map.iter().flat_map(|&number| octal(number)).collect();
        let decimals: Vec<String> = map.iter().map(u64::to_string).collect();
        let mut records = pax_record(b"GNU.sparse.size", size.to_string().as_bytes());
        match self.input.below(5) {
            0 => {
                let (first, rest) = entries.split_at(entries.len().min(96));
                let goes_on = [u8::from(!rest.is_empty())];
                let extra = [
                    (257, MAGIC[1]),
                    (386, first),
                    (482, &goes_on),
                    (483, &octal(size)),
                ];
                self.header(b'S', name, contents.len(), &extra);
                let rest = self.mangled(rest);
                self.append(&rest);
                return self.append(&contents);
            }
            1 => {
                let time = &octal(0)[..];
                let extra = [
                    (257, MAGIC[0]),
                    (452, &octal(size)),
                    (476, time),
                    (488, time),
                ];
                self.header(b'S', name, contents.len(), &extra);
                self.append(&[&entries[..], b"\0"].concat());
                return self.append(&contents);
            }
            2 => {
                let keys = ["GNU.sparse.offset", "GNU.sparse.numbytes"].iter().cycle();
                for (key, number) in keys.zip(decimals) {
                    records.extend(pax_record(key.as_bytes(), number.as_bytes()));
                }
            }
            3 => records.extend(pax_record(
                b"GNU.sparse.map",
                &self.mangled(decimals.join(",")),
            )),
            _ => {
                records.extend(pax_record(b"GNU.sparse.major", b"1"));
                let mut lines =
                    self.mangled(format!("{}\n{}\n", map.len() / 2, decimals.join("\n")));
                lines.resize(lines.len().next_multiple_of(RECORD), 0);
                contents = [lines, contents].concat();
            }
        }
        self.with_body(b'x', b"extension", records);
        self.with_body(b'0', name, contents);
    }

    /// Writes a file of which `left` bytes are in a new volume.
    fn continued_file(&mut self, name: &[u8], left: usize) {
        self.header(b'0', name, RECORD + left, &[]);
        self.append(&[1; RECORD]);
        self.volumes.push(Vec::new());
        match self.input.below(4) {
            0 => self.header(b'V', b"label", 0, &[]),
            1 => {}
            _ => {
                let size = pax_record(b"GNU.volume.size", left.to_string().as_bytes());
                let path = pax_record(b"GNU.volume.filename", name);
                self.with_body(b'g', b"extension", [path, size].concat());
                self.with_body(b'x', b"extension", pax_record(b"atime", b"0"));
            }
        }
        self.with_body(b'M', name, vec![2; left]);
    }

    /// Ends the archive as tar does, or in one of the ways that it can go wrong.
    fn end(&mut self) {
        let (choice, amount) = (self.input.below(16), self.input.below(1 << 16));
        self.append(&[0; 2 * RECORD]);
        let volume = self.input.below(self.volumes.len());
        let len = self.volumes[volume].len();
        match choice {
            1 => self.volumes[volume].truncate(amount % len),
            2 => self.volumes[volume].truncate(amount * RECORD % len),
            3 => put(&mut self.volumes[volume], amount % len, self.input.0),
            4 => self.volumes.push(self.volumes[volume].clone()),
            5 => self.append(self.input.0),
            _ => {}
        }
    }
}
