// SPDX-License-Identifier: GPL-2.0

//! Puts and gets are checked as `open`, `read` and `write` are, and a failed put leaves nothing.

use crate::machine::{python, Mounted, SMALL};
use grainfs_engine::ioctl::{GET_FILES, PUT_FILES};

/// Runs the function `name` of `batches.py` on a new filesystem, which must then have no orphan.
#[track_caller]
fn run(name: &str) {
    let _mounted = Mounted::new(SMALL);
    let cases = include_str!("batches.py");
    python(&format!(
        "PUT_FILES, GET_FILES = {PUT_FILES}, {GET_FILES}\n{cases}\n{name}()"
    ));
}

#[test]
fn landlock_can_refuse_to_make_to_write_or_to_read_a_file_of_a_batch() {
    run("landlock");
}

#[test]
fn fanotify_is_asked_for_each_file_by_name_before_it_has_contents() {
    run("fanotify_permission");
}

#[test]
fn a_put_does_not_replace_a_file_that_takes_its_name_meanwhile() {
    run("name_taken_meanwhile");
}

#[test]
fn a_put_into_a_directory_that_is_removed_meanwhile_fails() {
    run("directory_removed_meanwhile");
}

#[test]
fn a_put_that_runs_out_of_space_leaves_no_part_of_a_file() {
    run("no_space");
}

#[test]
fn a_get_opens_a_file_once_and_a_pipe_or_a_device_never() {
    run("openings_of_a_get");
}
