// SPDX-License-Identifier: GPL-2.0

//! The tests' own scripts cannot hold a check that never fails.

use grainfs_tests::shell::{bash, ignored_check, with_variables};

fn passes(script: &str) -> bool {
    bash(script).output().unwrap().status.success()
}

#[test]
#[should_panic(expected = "write `fails command`")]
fn a_script_with_a_negated_command_is_not_run() {
    bash("! true; echo carried on");
}

#[test]
fn each_check_that_bash_would_ignore_is_found() {
    for script in [
        "! a",
        "a; ! b; c",
        "a\n\t! b | c\nd",
        "(! a); b",
        "f() { ! a; b; }",
        "for x in y; do ! a; done",
        "if a; then ! b; else c; fi",
        "if a; then b; else ! c; fi",
        "a || ! b; c",
        "echo 'it'\\''s' \"\\\"\" $'\\'' # it's\n! a",
        "cat <<'END'\nit's\nEND\n! a",
        "cat << END > file\nit's\nEND\n! a",
        "cat <<< word; echo $((1 << 2))\n! a",
        "a && b; c",
        "a && b\nc || d",
    ] {
        assert!(ignored_check(script).is_some(), "{script}");
    }
}

#[test]
fn conditions_and_quoted_text_are_left_alone() {
    for script in [
        "if ! a && ! b; then c; fi",
        "while ! a; do b; done; until a && b; do c; done",
        "! mountpoint -q /mnt || umount /mnt",
        "[ ! -e a ]; [[ ! -e a && ! -e b ]]; ((a && ! b))",
        "find . \\( ! -name a \\) ! -name b; wait $!",
        "a && echo yes; b && exit 1; c && d || e",
        "awk '$1 && ! $2'; echo \"; ! é\" # ! b",
        "cc -xc - <<END\nint a = b && c;\n! d\nEND",
    ] {
        assert_eq!(ignored_check(script), None, "{script}");
    }
}

#[test]
fn fails_passes_only_if_its_command_runs_and_fails() {
    assert!(passes("fails false; fails sh -c 'exit 4'"));
    assert!(!passes("fails true; true"));
    assert!(!passes("fails no-such-command; true"));
}

#[test]
fn a_failure_in_a_pipeline_or_in_a_substitution_stops_the_script() {
    assert!(!passes("false | true; true"));
    assert!(!passes("text=$(false; echo later); true"));
}

#[test]
fn a_variable_reaches_the_script_unchanged() {
    let value = "it's \"$HOME\" && ! \\ *\n";
    let script = with_variables(&[("text", &value)], "# A comment.\nprintf %s \"$text\"");
    assert_eq!(bash(&script).output().unwrap().stdout, value.as_bytes());
}
