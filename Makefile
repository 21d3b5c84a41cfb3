# SPDX-License-Identifier: GPL-2.0
#
# "make help" lists the targets. All that is built goes to target/, and all that is fetched to $(CACHE).

MAKEFLAGS += --no-print-directory
SHELL := /bin/bash
.SHELLFLAGS := -eo pipefail -c
.DEFAULT_GOAL := $(if $(KDIR),module,all)
.DELETE_ON_ERROR:

include qemu/toolchain/rules.mk

OUT := $(CURDIR)/target
VM := $(OUT)/vm$(FLAVOUR)
MODULE := $(OUT)/module$(FLAVOUR)/grainfs.ko
export CARGO_TARGET_DIR := $(OUT)
# Real trees, for the long tests and the benchmarks.
export LINUX_ARCHIVE := $(STOCK)/source.tar.xz
export LINUX_SOURCE := $(STOCK)/source
export GUEST_ROOT := $(ROOT)
export SUITES
PARALLEL = $(if $(findstring -j,$(MAKEFLAGS)),,-j2)
CARGO_FLAGS := --release --locked
MODULE_SOURCES := Kbuild $(shell find rust -type f)
SHELL_SOURCES = $(shell grep -rlE '^\#(!/bin/(ba|busybox )?| shellcheck shell=)sh' .ci qemu tests userspace)

.PHONY: all help module tools setup vm demo lint test test-host test-guest test-vm test-long \
	test-series test-system test-crash test-races test-debug fuzz bench bench-space bench-tier bench-flash bench-fsck xfstests suites clean

all: ## Build the module for the VM's kernel, and the tools
	@$(MAKE) $(PARALLEL) module tools

help: ## List the targets
	@sed -nE 's/^([a-z-]+):.*## (.*)/\1\t\2/p' $(MAKEFILE_LIST) | expand -t 14
	@echo
	@echo 'KDIR=DIR             build the module against the kernel in DIR; nothing is set up'
	@echo 'GRAINFS_CACHE=DIR    keep the toolchain in DIR (now $(CACHE))'
	@echo "DEBIAN_MIRROR=URL    fetch from URL, not from apt's mirror"

# Kbuild for the stock kernel, in the toolchain's root: $(call kbuild,OUTPUT FOLDER).
kbuild = mkdir -p $(1) && $(IN_ROOT) make -s -C $(KERNEL)/build M=$(CURDIR) MO=$(1) \
	KERNELRELEASE=$$(cat $(KERNEL)/release) $(KERNEL_FLAGS) -j2 CONFIG_DEBUG_INFO_BTF_MODULES= modules

module: ## Build grainfs.ko: in target/module, or with KDIR in the top folder
ifdef KDIR
	@$(PACKAGING)/build-module '$(KDIR)' $(OUT)/kdir
	cp $(OUT)/kdir/grainfs.ko .
else
module: $(MODULE)
endif

$(MODULE): $(MODULE_SOURCES) $(KERNEL)/prepared
	$(call step,Building the module)
	@$(call kbuild,$(@D))
	@touch $@

tools: | host-packages ## Build grainfs, mkfs.grainfs and fsck.grainfs in target/release
	@cargo build $(CARGO_FLAGS) $(if $(wildcard $(OUT)/release/grainfs),--quiet) --workspace --lib --bins --examples
	@for name in mkfs fsck; do ln -sfn grainfs $(OUT)/release/$$name.grainfs; done

include userspace/packaging/rules.mk

setup: ## Fetch and prepare the kernel toolchain and the guest; this resumes if interrupted
	@mkdir -p $(CACHE)
	@flock $(CACHE)/lock $(MAKE) -s $(PARALLEL) $(KERNEL)/prepared $(GUEST).done

# All that qemu/run needs. A file is replaced in one step, because a VM may be starting.
vm: | host-packages
	@$(MAKE) -s $(PARALLEL) setup tools
	@$(MAKE) -s $(VM)/guest/grainfs.ko $(VM)/guest/start $(VM)/launcher $(VM)/tracer.so \
		$(addprefix $(VM)/guest/bin/,grainfs grainfs-workload)
	@for name in mkfs fsck; do ln -sfn grainfs $(VM)/guest/bin/$$name.grainfs; done
	@for item in $(GUEST)/{root.erofs,initramfs.cpio} $(KERNEL)/vmlinuz $(SETUP)/enter; do \
		ln -sfn $$item $(VM)/; done
	@ln -sfn $(ROOT) $(VM)/root

replace = mkdir -p $(@D) && $(1) $< $(OUT)/$(@F).new && mv $(OUT)/$(@F).new $@
$(VM)/guest/grainfs.ko: $(MODULE)
	@$(call replace,objcopy --strip-debug)
$(VM)/guest/start: qemu/guest/start
	@$(call replace,cp)
$(VM)/guest/bin/%: $(OUT)/release/%
	@$(call replace,cp)
$(VM)/launcher: $(OUT)/release/grainfs-launcher
	@$(call replace,cp)
$(VM)/tracer.so: $(OUT)/release/libgrainfs_tracer.so
	@$(call replace,cp)

demo: vm ## Store real small files on grainfs and on ext4 in the VM, reboot, and compare
	@qemu/demo $(STOCK)/source

test: ## Run the linters and all but the long tests
	@$(MAKE) vm
	@$(MAKE) $(PARALLEL) --output-sync=target test-guest lint test-host suites
	@$(MAKE) test-vm

# --all-targets leaves out the tests that need a VM, even beside --test.
clippy = cargo clippy --locked --workspace $(1) --features grainfs-fuzz/targets -- -D warnings

lint: setup ## Run rustfmt, Clippy and ShellCheck
	@$(SETUP)/host-packages shellcheck
	cargo fmt --all --check
	rustfmt --check rust/vfs/lib.rs rust/module/lib.rs
	$(call clippy,--all-targets)
	$(call clippy,--test '*')
	@echo 'Clippy, for the kernel'
	@$(call kbuild,$(OUT)/clippy) CLIPPY=1 KRUSTFLAGS=-Dwarnings
	shellcheck $(SHELL_SOURCES)

test-host: tools ## Test the engine and the tools on this machine
	cargo test $(CARGO_FLAGS) --workspace

test-guest: vm ## Test the module through system calls, in one VM
	cargo test $(CARGO_FLAGS) --workspace --test guest --config "target.'cfg(unix)'.runner='tests/guest/runner'"

suites: $(SUITES)/bin/pjdfstest $(SUITES)/bin/fsx

test-vm: vm suites ## Test what takes a reboot, other people's programs and suites, and qemu/run itself
	@$(SETUP)/host-packages pkgconf
	cargo test $(CARGO_FLAGS) --workspace --test vm

test-long: vm suites ## Measure the space and scale results in the VM (about an hour); TEST=NAME picks some
	cargo test $(CARGO_FLAGS) --workspace --test long -- --show-output $(TEST)

test-series: ## Run test-guest and test-vm on the other kernel series
	@GRAINFS_KERNEL=$(OTHER_SERIES) $(MAKE) test-guest test-vm

test-system: vm deb ## Install the packages on Debian with systemd, boot with a root on grainfs, and try cargo install
	@$(SETUP)/host-packages e2fsprogs
	tests/system/make-debian $(OUT)/system $(OUT)/deb $(DEBIAN_SUITE)
	cargo test $(CARGO_FLAGS) --workspace --test system -- --show-output $(TEST)

test-crash: | host-packages ## Run every workload of the crash explorer, in shards that resume; ARGS=--help
	cargo run --quiet --locked --profile optimized --bin grainfs-crash -- $(ARGS)

test-races: tools ## Explore fifty times as many interleavings as test-host does
	RACE_SCALE=50 cargo test $(CARGO_FLAGS) --workspace --test host races

DEBUG := GRAINFS_KERNEL=debug GRAINFS_TIME_FACTOR=10
test-debug: module ## Build a kernel with KASAN, lockdep, kmemleak and fault injection, and run the VM tests on it
	@$(DEBUG) $(MAKE) test-guest
	$(DEBUG) cargo test $(CARGO_FLAGS) --workspace --test debug -- --show-output
	@$(DEBUG) $(MAKE) test-vm

TARGETS := mount fsck ioctl
fuzz: $(FUZZER)/bin/cargo-fuzz ## Fuzz TARGETS="mount fsck ioctl", each for DURATION=3600 seconds, and report the coverage
	@PATH=$(FUZZER)/bin:$$PATH tests/fuzz/run $(or $(DURATION),3600) $(TARGETS)
	@tests/fuzz/coverage $(TARGETS)

bench: vm ## Measure speed beside the peers, into Documentation/speed.md (about an hour); ARGS=--help
	cargo run --quiet --locked --profile optimized --bin grainfs-bench -- speed $(ARGS)

bench-tier: vm ## Measure a data device beside the peers, into Documentation/data-device.md; ARGS=--help
	$(OUT)/release/grainfs-bench tier $(ARGS)

bench-flash: vm ## Measure NAND flash beside UBIFS and JFFS2, into Documentation/flash.md; ARGS=--help
	$(OUT)/release/grainfs-bench flash $(ARGS)

bench-fsck: tools ## Time fsck on up to a million files, beside e2fsck (needs 10 GB in TMPDIR)
	@$(SETUP)/host-packages e2fsprogs time
	$(OUT)/release/grainfs-bench fsck

bench-space: vm ## Measure space beside the peers, into Documentation/space.md (about a quarter of an hour)
	$(OUT)/release/grainfs-bench space

xfstests: vm ## Run XFSTESTS=<a built tree> on grainfs and ext4; TESTS="quick generic/001", ARGS=--help
	@test -x '$(XFSTESTS)/check' || { echo 'Set XFSTESTS to a built xfstests tree.' >&2; exit 1; }
	$(OUT)/release/grainfs-xfstests --tree '$(XFSTESTS)' $(ARGS) $(or $(TESTS),quick)

clean: ## Remove what was built, and keep the cache
	rm -rf $(OUT) grainfs.ko
