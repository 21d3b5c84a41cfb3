// SPDX-License-Identifier: GPL-2.0

//! Running pjdfstest on `/mnt`.

pub const PJDFSTEST: &str = include_str!("pjdfstest.sh");

#[track_caller]
pub fn assert_no_failure(output: &str, runs: usize) {
    let summaries: Vec<&str> = output
        .lines()
        .filter(|line| line.starts_with("Summary"))
        .collect();
    println!("{summaries:#?}");
    let is_clean = |summary: &&str| summary.contains(" 0 failed") && !summary.contains(" 0 passed");
    assert!(
        summaries.len() == runs && summaries.iter().all(is_clean),
        "{output}"
    );
}
