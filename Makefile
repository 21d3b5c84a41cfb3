# SPDX-License-Identifier: GPL-2.0
#
# "make help" lists the targets. All that is built goes to target/, and all that is fetched to $(CACHE).

MAKEFLAGS += --no-print-directory
SHELL := /bin/bash
.SHELLFLAGS := -eo pipefail -c
.DEFAULT_GOAL := $(if $(KDIR),module,all)
.DELETE_ON_ERROR:

OUT := $(CURDIR)/target
SCOPE := all
include qemu/toolchain/rules.mk
include qemu/rules.mk

export CARGO_TARGET_DIR := $(OUT)
# Real trees, for the long tests and the benchmarks.
export LINUX_ARCHIVE = $(STOCK)/source.tar.xz
export LINUX_SOURCE = $(STOCK)/source
OLDER_SERIES := 7.2
export OLDER_LINUX_ARCHIVE = $(CACHE)/linux-$(OLDER_SERIES)/source.tar.xz
export GUEST_ROOT := $(ROOT)
export SUITES
jobs = $(if $(findstring -j,$(MAKEFLAGS)),,-j$(1))
SHELL_SOURCES = $(shell grep -rlE '^$(HASH)(!/bin/(ba|busybox )?| shellcheck shell=(ba)?)sh' .ci qemu tests userspace)
HASH := \#

# Whatever writes to target/ runs under one lock, and no test or VM does. The lock is the checkout's folder, which
# "make clean" cannot remove. The cache's lock, if it is needed too, is always taken second.
LOCKED := $(SETUP)/locked $(CURDIR)
# Three jobs are Cargo and two steps of the set-up.
BUILD = $(LOCKED) $(MAKE) -s $(call jobs,3)

# Builds tests under the lock, and then runs them: $(call cargo_test,CARGO'S ARGUMENTS,THE TESTS' ARGUMENTS).
define cargo_test
@$(LOCKED) cargo test $(CARGO_FLAGS) --workspace $(1) --no-run
cargo test $(CARGO_FLAGS) --workspace $(1) $(if $(2),-- $(2))
endef
# Builds a program with the profile for long runs: $(call optimized,NAME).
optimized = $(LOCKED) cargo build --quiet --locked --profile optimized --bin $(1)

.PHONY: all help module tools setup vm vm-demo demo lint test test-packages test-host test-guest test-vm test-long \
	test-series test-system test-crash test-races test-debug fuzz bench bench-space bench-tier bench-flash bench-fsck bench-images xfstests suites clean

all: ## Build the module for the VM's kernel, and the tools
	+@$(BUILD) module tools

help: ## List the targets
	@sed -nE 's/^([a-z-]+):.*## (.*)/\1\t\2/p' $(MAKEFILE_LIST) | expand -t 14
	@echo
	@echo 'KDIR=DIR             build the module against the kernel in DIR; nothing is set up'
	@echo 'GRAINFS_CACHE=DIR    keep the toolchain in DIR (now $(CACHE))'
	@echo 'KERNEL_SERIES=X.Y    use that Linux series of Debian for the VM (now $(SERIES))'
	@echo "DEBIAN_MIRROR=URL    fetch from URL, not from apt's mirror"

module: ## Build grainfs.ko: in target/module, or with KDIR in the top folder
ifdef KDIR
	@$(LOCKED) $(PACKAGING)/build-module '$(KDIR)' $(OUT)/kdir
	$(LOCKED) cp $(OUT)/kdir/grainfs.ko .
else
	+@$(BUILD) build-module
endif

tools: ## Build grainfs, mkfs.grainfs and fsck.grainfs in target/release
	+@$(BUILD) build-programs

include userspace/packaging/rules.mk

setup: ## Fetch and prepare the kernel toolchain and the guest; this resumes if interrupted
	+@$(BUILD) toolchain

# All that qemu/run needs.
vm:
	+@$(BUILD) build-vm

vm-demo:
	+@$(BUILD) build-vm SCOPE=demo

demo: vm-demo ## Store real small files on grainfs and on ext4 in the VM, reboot, and compare
	@qemu/demo $(STOCK)/source $(DEMO_VM)

test: ## Run the linters and all but the long tests
	@$(MAKE) vm
	@$(MAKE) $(call jobs,2) --output-sync=target test-guest lint test-host suites
	@$(MAKE) test-vm

# --all-targets leaves out the tests that need a VM, even beside --test.
clippy = $(LOCKED) cargo clippy --locked --workspace $(1) --features grainfs-fuzz/targets -- -D warnings

lint: setup ## Run rustfmt, Clippy and ShellCheck
	@$(SETUP)/host-packages shellcheck
	cargo fmt --all --check
	rustfmt --check rust/vfs/lib.rs rust/module/lib.rs
	$(call clippy,--all-targets)
	$(call clippy,--test '*')
	@echo 'Clippy, for the kernel'
	@mkdir -p $(OUT)/clippy
	@$(LOCKED) $(call kbuild,$(OUT)/clippy) CLIPPY=1 KRUSTFLAGS=-Dwarnings
	shellcheck $(SHELL_SOURCES)

# The programs that the host's tests make their inputs with, and compare the tools to.
test-packages:
	@$(SETUP)/host-packages acl attr bzip2 fakeroot libarchive-tools lz4 lzip lzop ncompress xz-utils zstd

test-host: tools test-packages ## Test the engine and the tools on this machine
	$(call cargo_test)

test-guest: vm ## Test the module through system calls, in one VM
	$(call cargo_test,--test guest --config "target.'cfg(unix)'.runner='tests/guest/runner'")

suites:
	+@$(call cached,$(SUITES)/bin/pjdfstest $(SUITES)/bin/fsx)

test-vm: vm suites test-packages ## Test what takes a reboot, other people's programs and suites, and qemu/run itself
	@$(SETUP)/host-packages fuse3 pkgconf
	$(call cargo_test,--test vm)

test-long: vm suites ## Measure the space and scale results in the VM (about an hour); TEST=NAME picks some
	$(call cargo_test,--test long,--show-output $(TEST))

test-series: ## Run test-guest and test-vm on the other tested kernel series
	@for series in $(filter-out $(SERIES),$(TESTED_SERIES)); do GRAINFS_KERNEL=$$series $(MAKE) test-guest test-vm; done

test-system: vm deb ## Install the packages on Debian with systemd, boot with a root on grainfs, and try cargo install
	@$(SETUP)/host-packages e2fsprogs
	$(LOCKED) tests/system/make-debian $(OUT)/system $(OUT)/deb $(DEBIAN_SUITE)
	$(call cargo_test,--test system,--show-output $(TEST))

test-crash: | host-packages ## Run every workload of the crash explorer, in shards that resume; ARGS=--help
	@$(call optimized,grainfs-crash)
	$(OUT)/optimized/grainfs-crash $(ARGS)

test-races: export RACE_SCALE := 50
test-races: tools ## Explore fifty times as many interleavings as test-host does, and more cuts of device changes
	$(call cargo_test,--test host,races device_changes)

test-debug: export GRAINFS_KERNEL := debug
test-debug: export GRAINFS_TIME_FACTOR := 10
test-debug: ## Build a kernel with KASAN, lockdep, kmemleak and fault injection, and run the VM tests on it
	@$(MAKE) test-guest
	$(call cargo_test,--test debug,--show-output)
	@$(MAKE) test-vm

TARGETS := mount fsck ioctl tar
fuzz: ## Fuzz TARGETS="mount fsck ioctl tar", each for DURATION=3600 seconds, and report the coverage
	+@$(call cached,$(FUZZER)/bin/cargo-fuzz)
	@PATH=$(FUZZER)/bin:$$PATH tests/fuzz/run $(or $(DURATION),3600) $(TARGETS)
	@tests/fuzz/coverage $(TARGETS)

# Only the part "engine" times this program, so a run of other parts does not wait for the optimized build.
BENCH_PROFILE = $(if $(filter engine,$(or $(filter engine calls programs policies wall virtio scale cliffs mounts wear --help,$(ARGS)),engine)),optimized,release)
bench: vm ## Measure speed beside the peers, into Documentation/speed.md and README.md; ARGS=--help
	$(if $(filter optimized,$(BENCH_PROFILE)),@$(call optimized,grainfs-bench))
	$(OUT)/$(BENCH_PROFILE)/grainfs-bench speed $(ARGS)

bench-tier: vm ## Measure a data device beside the peers, into Documentation/data-device.md; ARGS=--help
	$(OUT)/release/grainfs-bench tier $(ARGS)

bench-flash: vm ## Measure NAND flash beside UBIFS and JFFS2, into Documentation/flash.md; ARGS=--help
	$(OUT)/release/grainfs-bench flash $(ARGS)

bench-fsck: tools ## Time fsck on up to a million files, beside e2fsck (needs 10 GB in TMPDIR)
	@$(SETUP)/host-packages e2fsprogs time
	$(OUT)/release/grainfs-bench fsck

bench-images: setup tools ## Time grainfs fuse beside fuse2fs, and grainfs cat, into Documentation/firmware.md (needs FUSE)
	@$(SETUP)/host-packages e2fsprogs fuse2fs fuse3 time
	$(OUT)/release/grainfs-bench images

bench-space: vm ## Measure space beside the peers, into Documentation/space.md (about two hours); ARGS=--help
	@$(SETUP)/host-packages squashfs-tools
	+@$(if $(filter shared,$(or $(ARGS),shared)),$(MAKE) KERNEL_SERIES=$(OLDER_SERIES) stock-kernel)
	$(OUT)/release/grainfs-bench space $(ARGS)

xfstests: vm ## Run XFSTESTS=<a built tree> on grainfs and ext4; TESTS="quick generic/001", ARGS=--help
	@test -x '$(XFSTESTS)/check' || { echo 'Set XFSTESTS to a built xfstests tree.' >&2; exit 1; }
	$(OUT)/release/grainfs-xfstests --tree '$(XFSTESTS)' $(ARGS) $(or $(TESTS),quick)

clean: ## Remove what was built, and keep the cache
	$(LOCKED) rm -rf $(OUT) grainfs.ko
