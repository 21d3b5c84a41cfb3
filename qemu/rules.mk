# Builds the module, the programs and the folder that a VM starts from.
#
# These rules run under the checkout's lock: the Makefile's targets reach them through $(BUILD).

MODULE := $(OUT)/module$(FLAVOUR)/grainfs.ko
MODULE_SOURCES := Kbuild $(shell find rust -type f)
VM := $(OUT)/vm$(FLAVOUR)
DEMO_VM := $(OUT)/demo-vm$(FLAVOUR)
PROGRAMS := $(OUT)/release
CARGO_FLAGS := --release --locked
CARGO_BUILD := cargo build $(CARGO_FLAGS) --workspace
VM_FILES := guest/grainfs.ko guest/start guest/bin/grainfs launcher

# SCOPE says for whom the build is: "make demo", qemu/run, or by default the tests and the benchmarks.
ifeq ($(SCOPE),demo)
VM := $(DEMO_VM)
PROGRAMS := $(OUT)/demo
# A VM gets the module without its debugging information, and the demo has no other use for it.
MODULE := $(OUT)/demo-module$(FLAVOUR)/grainfs.ko
KERNEL_FLAGS += KRUSTFLAGS=-Cdebuginfo=0
# The kernel's side is the longer one, and mostly on one core, so Cargo gets what that leaves.
CARGO_BUILD := nice cargo build --profile demo --locked -p grainfs-tools -p grainfs-launcher
else
VM_FILES += guest/bin/grainfs-workload tracer.so
ifeq ($(SCOPE),run)
CARGO_BUILD += --lib --bin grainfs --bin grainfs-launcher --bin grainfs-workload
else
CARGO_BUILD += --lib --bins --examples
endif
endif

# Kbuild for the stock kernel, in the toolchain's root: $(call kbuild,OUTPUT FOLDER).
kbuild = $(IN_ROOT) make -s -C $(KERNEL)/build M=$(CURDIR) MO=$(1) \
	KERNELRELEASE=$$(cat $(KERNEL)/release) $(KERNEL_FLAGS) -j2 CONFIG_DEBUG_INFO_BTF_MODULES= modules

.PHONY: build-module build-programs build-vm

build-module: toolchain
	@$(MAKE) $(MODULE)

$(MODULE): $(MODULE_SOURCES) $(KERNEL)/prepared $(dir $(MODULE))for-$(SERIES)
	$(call step,Building the module for Linux $(SERIES)$(if $(filter $(SERIES),$(TESTED_SERIES)),, (an untested series)))
	@$(call kbuild,$(@D))
	@touch $@

# This stamp is new whenever the series has changed.
$(dir $(MODULE))for-$(SERIES):
	@mkdir -p $(@D)
	@rm -f $(@D)/for-*
	@touch $@

# Without MAKEFLAGS, Cargo uses every core, however few jobs make was given.
build-programs: | host-packages
	$(if $(wildcard $(PROGRAMS)/grainfs-launcher),,$(call step,Building the tools with Cargo))
	@MAKEFLAGS= $(CARGO_BUILD) --quiet
	@for name in mkfs fsck; do ln -sfn grainfs $(PROGRAMS)/$$name.grainfs; done

build-vm: build-module build-programs
	@$(MAKE) $(addprefix $(VM)/,$(VM_FILES))
	@for name in mkfs fsck; do ln -sfn grainfs $(VM)/guest/bin/$$name.grainfs; done
	@for item in $(GUEST)/{root.erofs,initramfs.cpio} $(KERNEL)/vmlinuz $(SETUP)/enter; do \
		ln -sfn $$item $(VM)/; done
	@ln -sfn $(ROOT) $(VM)/root

# A file is replaced in one step, because a VM may be starting.
replace = mkdir -p $(@D) && $(1) $< $(OUT)/$(@F).new && mv $(OUT)/$(@F).new $@
$(VM)/guest/grainfs.ko: $(MODULE)
	@$(call replace,objcopy --strip-debug)
$(VM)/guest/start: qemu/guest/start
	@$(call replace,cp)
$(VM)/guest/bin/%: $(PROGRAMS)/%
	@$(call replace,cp)
$(VM)/launcher: $(PROGRAMS)/grainfs-launcher
	@$(call replace,cp)
$(VM)/tracer.so: $(PROGRAMS)/libgrainfs_tracer.so
	@$(call replace,cp)
