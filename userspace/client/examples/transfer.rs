// SPDX-License-Identifier: GPL-2.0

//! Opens two accounts with checksums in the empty directory that is given, and moves an amount
//! between them.

use grainfs::{NewFile, Policy, Protection, Transaction};
use std::fs::File;
use std::path::PathBuf;

fn main() -> std::io::Result<()> {
    let path = PathBuf::from(std::env::args_os().nth(1).unwrap_or(".".into()));
    let directory = File::open(&path)?;
    grainfs::set_policy(
        &directory,
        Policy {
            protect: Protection::Checksum,
            ..Policy::default()
        },
    )?;

    let accounts = [c"savings", c"current"].map(|name| NewFile {
        name,
        mode: 0o600,
        contents: b"100",
    });
    grainfs::put_files(&directory, &accounts)
        .into_iter()
        .collect::<Result<(), _>>()?;

    let open = |name| File::options().write(true).open(path.join(name));
    let (savings, current) = (open("savings")?, open("current")?);
    Transaction::new()
        .write(&savings, 0, b"70")
        .truncate(&savings, 2)
        .write(&current, 0, b"130")
        .commit()?;

    let (mut first, mut second) = ([0; 16], [0; 16]);
    let files = &mut [(c"savings", &mut first[..]), (c"current", &mut second[..])];
    for (size, (name, bytes)) in grainfs::get_files(&directory, files).into_iter().zip(files) {
        println!(
            "{}: {}",
            name.to_string_lossy(),
            bytes[..size? as usize].escape_ascii()
        );
    }
    Ok(())
}
