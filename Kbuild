# SPDX-License-Identifier: GPL-2.0
#
# Three crates and the C helpers make one module. Each crate leaves its metadata for the next.

ifneq ($(CONFIG_RUST)$(CONFIG_FS_DAX),yy)
$(error grainfs needs a kernel with CONFIG_RUST and CONFIG_FS_DAX; "make KDIR=..." says what to install)
endif

ifeq ($(and $(CONFIG_LZ4_COMPRESS),$(CONFIG_LZ4_DECOMPRESS),$(CONFIG_ZSTD_COMPRESS),$(CONFIG_ZSTD_DECOMPRESS)),)
$(error grainfs needs a kernel with the LZ4 and Zstandard compressors and decompressors)
endif

obj-m := grainfs.o
grainfs-y := rust/module/lib.o rust/vfs/lib.o rust/vfs/helpers.o rust/engine/src/lib.o

# The engine is generic, so most of its code is made in the module's crate. Let all of it be inlined there.
inlining := -Zcross-crate-inline-threshold=always

# Kbuild adds no_std itself.
RUSTFLAGS_rust/engine/src/lib.o := --crate-name engine --emit=metadata=$(obj)/libengine.rmeta \
	-Aunused_attributes -Aclippy::duplicated_attributes $(inlining)
RUSTFLAGS_rust/vfs/lib.o := --crate-name vfs --emit=metadata=$(obj)/libvfs.rmeta --extern ffi $(inlining) \
	--cfg=linux_$(VERSION)_$(PATCHLEVEL)
RUSTFLAGS_rust/module/lib.o := --crate-name grainfs \
	--extern engine=$(obj)/libengine.rmeta --extern vfs=$(obj)/libvfs.rmeta
$(obj)/rust/module/lib.o: $(obj)/rust/engine/src/lib.o $(obj)/rust/vfs/lib.o

# Only Rust calls the helpers, so they have no prototypes.
CFLAGS_REMOVE_rust/vfs/helpers.o := -Wmissing-prototypes -Wmissing-declarations
# The kernel's headers include trace.h again.
CFLAGS_rust/vfs/helpers.o := -I$(src)

export VFS_BINDINGS := $(abspath $(obj))/vfs_bindings.rs
$(obj)/rust/vfs/lib.o: $(obj)/vfs_bindings.rs

# libclang gets only the flags that decide what the headers declare: it rejects many of GCC's.
bindgen_c_flags = $(filter -Wp$(comma)% -nostdinc -I% -D% -std=% -fms-extensions -funsigned-char \
	-fshort-wchar,$(c_flags)) $(addprefix -include ,$(filter %.h,$(c_flags))) -DMODULE -DBINDGEN -w -fno-builtin

quiet_cmd_vfs_bindgen = BINDGEN $@
      cmd_vfs_bindgen = $(BINDGEN) $< $(shell sed -En "s/^(--[^ ]*) (.*)/\1 '\2'/p" $(word 2,$^)) \
	--no-recursive-allowlist --rust-target 1.85 --use-core --ctypes-prefix ffi --no-layout-tests \
	--no-doc-comments --no-derive-debug --formatter none -o $@ -- $(bindgen_c_flags)

targets += vfs_bindings.rs
clean-files += libengine.rmeta libvfs.rmeta
$(obj)/vfs_bindings.rs: $(src)/rust/vfs/helpers.c $(src)/rust/vfs/bindgen_parameters FORCE
	$(call if_changed_dep,vfs_bindgen)
