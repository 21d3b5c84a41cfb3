# Sets up the kernel toolchain and the guest's images in $(CACHE).
#
# Each step leaves a stamp when it is complete, so an interrupted set-up resumes at that step.
# A cached item's name holds a digest of its inputs: checkouts of any age can share the cache.

CACHE ?= $(or $(GRAINFS_CACHE),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/grainfs)
DEBIAN_SUITE := trixie
# The newest comes first.
TESTED_SERIES := $(strip $(file <userspace/packaging/tested-series))

SETUP := $(CURDIR)/qemu/toolchain
digest = $(shell cat $(1) | md5sum | cut -c1-8)
step = @echo '==> $(1)' >&2
# Keeps the output of the command that follows in a log: $(call logged,NAME) COMMAND.
logged = $(SETUP)/logged $(OUT)/logs/$(1).log
WITH_ARCHIVE := $(SETUP)/with-archive $(DEBIAN_SUITE)

# The demo has a small root of its own. Only the whole one can build the debug kernel.
ifeq ($(SCOPE)$(filter debug,$(GRAINFS_KERNEL)),demo)
PACKAGE_LIST := $(SETUP)/demo-packages
make_root = $(WITH_ARCHIVE) $(SETUP)/unpack-root $(ROOT)
else
PACKAGE_LIST := $(SETUP)/packages
make_root = $(SETUP)/make-root $(ROOT) $(DEBIAN_SUITE)
endif
ROOT := $(CACHE)/root-$(DEBIAN_SUITE)-$(call digest,$(PACKAGE_LIST))

# The kernel series is the one that was asked for, or the newest tested one if the cache has it, or else the one
# that the first set-up chooses from Debian's archive and writes to $(CHOICE). The variables that depend on it are
# expanded late, so that a recipe sees a choice which one of its prerequisites has made.
CHOICE := $(CACHE)/series-$(call digest,userspace/packaging/tested-series)
NEWEST_SERIES := $(firstword $(TESTED_SERIES))
KNOWN_SERIES = $(or $(filter-out debug,$(GRAINFS_KERNEL)),$(KERNEL_SERIES), \
	$(if $(file <$(CACHE)/linux-$(NEWEST_SERIES)/release),$(NEWEST_SERIES)),$(strip $(file <$(CHOICE))))
SERIES = $(or $(KNOWN_SERIES),$(NEWEST_SERIES))
STOCK = $(CACHE)/linux-$(SERIES)
DEBUG_DIGEST := $(call digest,$(SETUP)/debug.config)
DEBUG_KERNEL = $(STOCK)/debug-$(DEBUG_DIGEST)
FLAVOUR := $(addprefix -,$(GRAINFS_KERNEL))
ifeq ($(GRAINFS_KERNEL),debug)
KERNEL = $(DEBUG_KERNEL)
KERNEL_FLAGS := CC=clang
else ifeq ($(filter-out $(TESTED_SERIES),$(GRAINFS_KERNEL)),)
KERNEL = $(STOCK)
else
$(error GRAINFS_KERNEL can only be one of: debug $(TESTED_SERIES). Set KERNEL_SERIES to try another series)
endif
GUEST_DIGEST := $(call digest,$(PACKAGE_LIST) $(SETUP)/make-guest qemu/guest/init)
GUEST = $(KERNEL)/guest-$(GUEST_DIGEST)
PJDFSTEST := 0.2
FSX := 0.3
SUITES := $(CACHE)/suites-$(PJDFSTEST)-$(FSX)
CARGO_FUZZ := 0.13
FUZZER := $(CACHE)/fuzzer-$(CARGO_FUZZ)
IN_ROOT := $(SETUP)/enter $(ROOT) $(CACHE) $(CURDIR) --

# Makes those of the given files of the cache that are missing. Checkouts share the cache, so that takes its lock.
cached = $(if $(filter-out $(wildcard $(1)),$(1)), \
	mkdir -p $(CACHE) && $(SETUP)/locked $(CACHE)/lock $(MAKE) -s $(1),:)

.PHONY: host-packages toolchain prepare-toolchain stock-kernel
host-packages:
	@$(SETUP)/host-packages attr bubblewrap debian-archive-keyring gcc kmod libc6-dev \
		$(if $(filter %/packages,$(PACKAGE_LIST)),mmdebstrap uidmap) \
		$(if $(shell command -v cargo),,cargo rust-clippy rustfmt)

# The second half needs a make of its own, because the names of its files hold the series.
toolchain: | host-packages
	+@$(call cached,$(ROOT).done $(if $(KNOWN_SERIES),$(STOCK)/release,$(CHOICE)))
	@$(MAKE) prepare-toolchain

prepare-toolchain:
	+@$(call cached,$(KERNEL)/prepared $(GUEST).done)

stock-kernel:
	+@$(call cached,$(STOCK)/release)

$(ROOT).done:
	$(call step,Installing Debian $(DEBIAN_SUITE) with the kernel toolchain and QEMU in $(ROOT))
	@$(call logged,root) $(make_root) $(shell grep -v '^#' $(PACKAGE_LIST))
	@touch $@

$(CHOICE):
	@names=$$($(WITH_ARCHIVE) apt-cache pkgnames linux-); \
		series=$$($(SETUP)/choose-series $(TESTED_SERIES) <<<"$$names"); \
		$(MAKE) KERNEL_SERIES=$$series $(CACHE)/linux-$$series/release; \
		echo $$series >$@

$(STOCK)/release:
	$(call step,Fetching the stock Linux $(SERIES) kernel and its source)
	@$(call logged,fetch-kernel) $(WITH_ARCHIVE) $(SETUP)/fetch-kernel $(STOCK) $(SERIES)

$(STOCK)/prepared: | $(STOCK)/release $(ROOT).done
	$(call step,Preparing the kernel for Rust modules (2 to 5 minutes))
	@release=$$(cat $(STOCK)/release); \
		$(call logged,prepare-kernel) $(IN_ROOT) $(CURDIR)/userspace/packaging/prepare-kernel $(STOCK) \
		$(STOCK)/dist/usr/src/linux-headers-$$release $(STOCK)/source.tar.xz $$release
	@touch $@

$(DEBUG_KERNEL)/release: | $(STOCK)/prepared $(ROOT).done
	$(call step,Building the debug kernel (about half an hour on two cores))
	@$(call logged,debug-kernel) $(IN_ROOT) $(SETUP)/build-debug-kernel $(DEBUG_KERNEL) $(STOCK)/source $(SETUP)/debug.config

$(DEBUG_KERNEL)/prepared: | $(DEBUG_KERNEL)/release
	@touch $@

$(GUEST).done: | $(KERNEL)/release $(ROOT).done
	$(call step,Making the root image and initramfs of the guest)
	@$(call logged,guest) $(IN_ROOT) $(SETUP)/make-guest $(GUEST) $(ROOT) $(KERNEL) $(CURDIR)/qemu/guest/init
	@touch $@

# Packaged for Cargo, not for Debian. Optimizing them would take longer than it saves.
$(SUITES)/bin/pjdfstest: VERSION := $(PJDFSTEST)
$(SUITES)/bin/fsx: VERSION := $(FSX)
$(SUITES)/bin/%: | host-packages
	$(call step,Installing $* $(VERSION) with Cargo)
	@$(SETUP)/host-packages libacl1-dev
	@CARGO_TARGET_DIR=$(SUITES)/build CARGO_PROFILE_RELEASE_OPT_LEVEL=1 \
		cargo install --quiet --locked --root $(SUITES) --version '^$(VERSION)' $*

$(FUZZER)/bin/cargo-fuzz: | host-packages
	$(call step,Installing cargo-fuzz $(CARGO_FUZZ) with Cargo)
	@$(SETUP)/host-packages g++
	@CARGO_TARGET_DIR=$(FUZZER)/build cargo install --quiet --locked --debug --root $(FUZZER) --version '^$(CARGO_FUZZ)' cargo-fuzz
