# Sets up the kernel toolchain and the guest's images in $(CACHE).
#
# Each step leaves a stamp when it is complete, so an interrupted set-up resumes at that step.
# A cached item's name holds a digest of its inputs: checkouts of any age can share the cache.

CACHE ?= $(or $(GRAINFS_CACHE),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/grainfs)
DEBIAN_SUITE := trixie
KERNEL_SERIES ?= 7.3
OTHER_SERIES := 7.2

SETUP := $(CURDIR)/qemu/toolchain
digest = $(shell cat $(1) | md5sum | cut -c1-8)
step = @echo '==> $(1)' >&2

ROOT_PACKAGES := $(shell grep -v '^\#' $(SETUP)/packages)
ROOT := $(CACHE)/root-$(DEBIAN_SUITE)-$(call digest,$(SETUP)/packages)
SERIES := $(or $(filter-out debug,$(GRAINFS_KERNEL)),$(KERNEL_SERIES))
STOCK := $(CACHE)/linux-$(SERIES)
DEBUG_KERNEL := $(STOCK)/debug-$(call digest,$(SETUP)/debug.config)
FLAVOUR := $(addprefix -,$(GRAINFS_KERNEL))
ifeq ($(GRAINFS_KERNEL),debug)
KERNEL := $(DEBUG_KERNEL)
KERNEL_FLAGS := CC=clang
else ifeq ($(filter-out $(OTHER_SERIES),$(GRAINFS_KERNEL)),)
KERNEL := $(STOCK)
else
$(error GRAINFS_KERNEL can only be debug or $(OTHER_SERIES))
endif
GUEST := $(KERNEL)/guest-$(call digest,$(SETUP)/packages $(SETUP)/make-guest qemu/guest/init)
PJDFSTEST := 0.2
FSX := 0.3
SUITES := $(CACHE)/suites-$(PJDFSTEST)-$(FSX)
CARGO_FUZZ := 0.13
FUZZER := $(CACHE)/fuzzer-$(CARGO_FUZZ)
IN_ROOT := $(SETUP)/enter $(ROOT) $(CACHE) $(CURDIR) --

.PHONY: host-packages
host-packages:
	@$(SETUP)/host-packages attr bubblewrap debian-archive-keyring gcc libc6-dev mmdebstrap uidmap \
		$(if $(shell command -v cargo),,cargo rust-clippy rustfmt)

$(ROOT).done: | host-packages
	$(call step,Installing Debian $(DEBIAN_SUITE) in $(ROOT) with: $(ROOT_PACKAGES))
	@$(SETUP)/make-root $(ROOT) $(DEBIAN_SUITE) $(ROOT_PACKAGES)
	@touch $@

$(STOCK)/release: | $(ROOT).done
	$(call step,Fetching the stock Linux $(SERIES) kernel and its source)
	@$(IN_ROOT) $(SETUP)/fetch-kernel $(STOCK) $(SERIES)

$(STOCK)/prepared: | $(STOCK)/release $(ROOT).done
	$(call step,Preparing the kernel for Rust modules (2 to 5 minutes))
	@release=$$(cat $(STOCK)/release); $(IN_ROOT) $(CURDIR)/userspace/packaging/prepare-kernel $(STOCK) \
		$(STOCK)/dist/usr/src/linux-headers-$$release $(STOCK)/source.tar.xz $$release
	@touch $@

$(DEBUG_KERNEL)/release: | $(STOCK)/prepared $(ROOT).done
	$(call step,Building the debug kernel (about half an hour on two cores))
	@$(IN_ROOT) $(SETUP)/build-debug-kernel $(DEBUG_KERNEL) $(STOCK)/source $(SETUP)/debug.config

$(DEBUG_KERNEL)/prepared: | $(DEBUG_KERNEL)/release
	@touch $@

$(GUEST).done: | $(KERNEL)/release $(ROOT).done
	$(call step,Making the root image and initramfs of the guest)
	@$(IN_ROOT) $(SETUP)/make-guest $(GUEST) $(ROOT) $(KERNEL) $(CURDIR)/qemu/guest/init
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
