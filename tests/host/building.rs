// SPDX-License-Identifier: GPL-2.0

//! The Makefile and `qemu/run` on a fresh clone with an empty cache. Their slow steps are stood in
//! for by `mock-step`, so nothing is fetched or compiled.

use grainfs_tests::shell::with_variables;
use grainfs_tests::vm::{top, Bench};

/// A copy of the build's files, in which Linux 7.3 and 7.2 are the tested series.
struct Checkout(Bench);

impl Checkout {
    /// Makes one whose Debian archive has a kernel and its source for each of `series`.
    fn new(series: &str) -> Self {
        let bench = Bench::default();
        bench.host(&with_variables(
            &[("top", &top().display()), ("all_series", &series)],
            include_str!("scripts/mock-checkout.sh"),
        ));
        Self(bench)
    }

    /// Runs `script` in it, and returns all that it prints.
    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.0.host(&format!(
            "unset MAKEFLAGS MAKELEVEL GRAINFS_KERNEL KERNEL_SERIES; exec 2>&1
            export MOCK=$(pwd -P); export PATH=$MOCK/bin:$PATH GRAINFS_CACHE=$MOCK/cache; cd checkout
            {script}"
        ))
    }

    /// Lists the calls of the slow steps. Each line has `locked` or `unlocked`, and the command.
    fn calls(&self) -> String {
        std::fs::read_to_string(self.0.path("calls")).unwrap()
    }
}

#[test]
fn help_and_refusals_come_before_any_build() {
    let checkout = Checkout::new("7.3");
    for options in ["--help", "-h", "--pmem 64M --icount --help"] {
        assert!(checkout
            .run(&format!("qemu/run {options}"))
            .contains("Usage: qemu/run"));
    }
    for (options, cause) in [
        ("--pmen 64M", "unexpected argument '--pmen'"),
        ("--nand ls", "A command goes after '--'"),
        ("''", "unexpected argument ''"),
        ("$'--a\\nb]'", "unexpected argument $'--a\\nb]'"),
        ("--pmem", "--pmem needs a value"),
        ("--share -- ls", "--share needs a value"),
        ("--cpus two", "--cpus needs a whole number"),
        ("--timeout=1h", "--timeout needs a whole number"),
    ] {
        let said = checkout.run(&format!("qemu/run {options} || echo status $?"));
        assert!(
            said.contains(cause) && said.ends_with("status 2\n"),
            "{options}: {said}"
        );
    }
    assert_eq!(checkout.calls(), "");
}

#[test]
fn qemu_run_builds_all_that_it_offers_and_is_silent_once_that_is_fresh() {
    let checkout = Checkout::new("7.3");
    checkout.run("qemu/run --pmem=4M --cpus 1 --nand -- ls --help --unknown");
    checkout.run("ls target/vm/{tracer.so,guest/bin/{grainfs-workload,mkfs.grainfs}}");
    assert_eq!(checkout.run("qemu/run -- true"), "");
}

#[test]
fn builds_take_turns_under_the_lock_and_tests_run_without_it() {
    let checkout = Checkout::new("7.3");
    checkout.run(
        "for build in 'make vm' 'make -j4 all setup' 'make tools products' 'make vm-demo' 'qemu/run -- true'; do
            timeout 600 $build & started+=($!)
        done
        for build in ${started[*]}; do wait $build; done",
    );
    checkout.run("make test-host test-guest test-races demo");
    let calls = checkout.calls();
    assert_eq!(calls.matches(" fetch-kernel ").count(), 1, "{calls}");
    assert_eq!(calls.matches("unlocked cargo test").count(), 3, "{calls}");
    for call in calls
        .lines()
        .filter(|call| !call.contains(" host-packages "))
    {
        let is_test = call.contains(" cargo test ") && !call.contains("--no-run");
        let is_run = is_test || call.split(' ').nth(1) == Some("demo");
        assert_eq!(call.starts_with("unlocked"), is_run, "{call}");
    }
}

#[test]
fn the_demo_builds_only_what_it_runs_and_prints_only_its_steps() {
    let checkout = Checkout::new("7.3");
    let said = checkout.run("make demo");
    assert!(
        said.lines().count() > 3 && said.lines().all(|line| line.starts_with("==> ")),
        "{said}"
    );
    let calls = checkout.calls();
    assert!(
        !calls.contains("--workspace") && !calls.contains("make-root"),
        "{calls}"
    );
}

#[test]
fn a_step_that_fails_shows_its_log_and_is_taken_again_the_next_time() {
    let checkout = Checkout::new("7.3");
    let said = checkout.run("touch ../offline; fails make demo");
    assert!(
        said.contains("chatter of apt") && said.contains("target/logs/root.log"),
        "{said}"
    );
    assert!(checkout
        .run("rm ../offline; make demo")
        .contains("Installing Debian"));
}

#[test]
fn the_kernel_is_the_newest_tested_one_of_the_archive_or_else_its_newest() {
    for (archive, chosen, is_tested) in [
        ("6.12 7.2 7.3 7.4", "7.3", true),
        ("7.1 7.2 7.30", "7.2", true),
        ("7.9 7.10 7.4", "7.10", false),
    ] {
        let checkout = Checkout::new(archive);
        // A kernel without its source is of no use.
        let said =
            checkout.run("echo linux-binary-unsigned-8.0.1+deb13-amd64 >> ../archive; make demo");
        assert!(
            said.contains(&format!("Building the module for Linux {chosen}")),
            "{said}"
        );
        assert_eq!(
            said.contains("none of the Linux series that grainfs is tested on"),
            !is_tested
        );
        let calls = checkout.calls();
        assert!(calls
            .lines()
            .last()
            .unwrap()
            .contains(&format!("/linux-{chosen}/source ")));
        // The choice holds, and the archive is not asked again.
        assert_eq!(checkout.run("rm ../archive; make demo"), "");
    }
}

#[test]
fn a_series_that_is_asked_for_is_taken_and_does_not_become_the_default() {
    let checkout = Checkout::new("7.2 7.3");
    for (setting, series) in [
        ("KERNEL_SERIES=7.2", "7.2"),
        ("", "7.3"),
        ("KERNEL_SERIES=7.2", "7.2"),
    ] {
        let said = checkout.run(&format!("make module {setting}"));
        assert!(
            said.contains(&format!("Building the module for Linux {series}")),
            "{said}"
        );
    }
}

#[test]
fn an_archive_without_a_kernel_is_refused_with_the_next_step() {
    let said = Checkout::new("").run("fails make setup");
    assert!(
        said.contains("has no stock kernel") && said.contains("DEBIAN_MIRROR"),
        "{said}"
    );
}
