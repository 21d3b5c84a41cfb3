// SPDX-License-Identifier: GPL-2.0

//! A program that moves amounts between files by transactions, so that their sum never changes.

use crate::model::snapshot::Snapshot;
use grainfs::{Policy, Transaction};
use std::fs::File;
use std::path::Path;

/// The policy of each account, which is also its name.
const ACCOUNTS: [&str; 5] = [
    "protect=none",
    "protect=checksum",
    "protect=parity",
    "compress=lz4",
    "protect=parity,compress=zstd",
];
const START: u64 = 1000;
/// An account has a line for each unit, so its size and all its blocks change too.
const LINE: usize = 16;

fn contents(amount: u64) -> Vec<u8> {
    format!("{amount:015}\n")
        .repeat(amount as usize)
        .into_bytes()
}

/// The amount of the account that has `bytes`, which must be whole.
fn amount(bytes: &[u8]) -> u64 {
    let amount = (bytes.len() / LINE) as u64;
    assert!(
        bytes == contents(amount),
        "an account of {} bytes is torn",
        bytes.len()
    );
    amount
}

/// Opens the accounts in `directory`, and moves amounts until `go_on` returns false. It calls
/// that after each transaction.
pub fn run(directory: &Path, seed: u64, mut go_on: impl FnMut() -> bool) -> anyhow::Result<()> {
    std::fs::create_dir_all(directory)?;
    let mut files = Vec::new();
    for name in ACCOUNTS {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(directory.join(name))?;
        grainfs::set_policy(&file, Policy::default().with(name.as_bytes())?)?;
        files.push(file);
    }
    let mut rng = fastrand::Rng::with_seed(seed);
    loop {
        let read = |name| amount(&std::fs::read(directory.join(name)).unwrap());
        let (mut amounts, mut order) = (ACCOUNTS.map(read), [0, 1, 2, 3, 4]);
        rng.shuffle(&mut order);
        let changed = if amounts == [0; ACCOUNTS.len()] {
            amounts.fill(START);
            &order[..]
        } else {
            // One pays two others.
            for payee in [order[1], order[2]] {
                let sum = rng.u64(..=amounts[order[0]] / 2);
                (amounts[order[0]], amounts[payee]) =
                    (amounts[order[0]] - sum, amounts[payee] + sum);
            }
            &order[..3]
        };
        let (new, mut transaction) = (amounts.map(contents), Transaction::new());
        for &index in changed {
            transaction
                .truncate(&files[index], 0)
                .write(&files[index], 0, &new[index]);
        }
        transaction.commit()?;
        if !go_on() {
            return Ok(());
        }
    }
}

/// Fails unless the accounts in `snapshot` are whole, and have the sum that they started with.
pub fn audit(snapshot: &Snapshot) {
    let amounts = ACCOUNTS.map(|name| amount(&snapshot.0[name].0.contents));
    assert_eq!(
        amounts.iter().sum::<u64>(),
        START * ACCOUNTS.len() as u64,
        "{amounts:?}"
    );
}
