# Installing, and Debian packages.

PREFIX ?= /usr/local
# mount(8) looks for its helpers only in /sbin, and DKMS for sources only in /usr/src.
SBINDIR ?= /usr/sbin
DKMSDIR ?= /usr/src
HOOKDIR ?= $(if $(filter /usr,$(PREFIX)),/usr/share,/etc)/initramfs-tools/hooks

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
PACKAGING := userspace/packaging
CLIENT := userspace/client
TO = $(DESTDIR)$(PREFIX)
# $(call fill_in,TEMPLATE,MODE,FILE)
fill_in = sed -e 's|@PREFIX@|$(PREFIX)|g' -e 's|@VERSION@|$(VERSION)|g' $(1) | install -Dm$(2) /dev/stdin '$(3)'
completion = $(OUT)/release/grainfs completions $(1) $(2) | install -Dm644 /dev/stdin "$(TO)/share/$(3)"

.PHONY: products install install-tools install-client install-dkms deb

# "sudo make install" after "make tools" needs no Cargo for root.
products:
	@if command -v cargo >/dev/null; then \
		$(LOCKED) cargo build $(CARGO_FLAGS) --quiet --workspace --lib --bin grainfs; \
	elif [ ! -e $(OUT)/release/grainfs ]; then \
		echo 'Install cargo, of version 1.85 or later, or run "make tools" as a user who has it.' >&2; exit 1; \
	fi

install: install-tools install-client install-dkms ## Install the tools, the C library and the module's source for DKMS; DESTDIR and PREFIX

install-tools: products
	install -Dm755 $(OUT)/release/grainfs '$(TO)/bin/grainfs'
	install -d '$(DESTDIR)$(SBINDIR)'
	for name in mkfs fsck mount; do ln -sfrn '$(TO)/bin/grainfs' '$(DESTDIR)$(SBINDIR)'/$$name.grainfs; done
	$(call fill_in,$(PACKAGING)/61-grainfs.rules,644,$(TO)/lib/udev/rules.d/61-grainfs.rules)
	$(call fill_in,$(PACKAGING)/systemd-generator,755,$(TO)/lib/systemd/system-generators/grainfs-generator)
	for unit in grainfs-scrub@.service grainfs-scrub@.timer; do \
		$(call fill_in,$(PACKAGING)/$$unit,644,$(TO)/lib/systemd/system/)$$unit; \
	done
	$(call fill_in,$(PACKAGING)/initramfs-hook,755,$(DESTDIR)$(HOOKDIR)/grainfs)
	install -Dm644 $(PACKAGING)/initramfs-blkid '$(TO)/share/grainfs/initramfs-blkid'
	umask 022; $(OUT)/release/grainfs manual '$(TO)/share/man/man8'
	umask 022; $(OUT)/release/grainfs manual --section 5 '$(TO)/share/man/man5'
	for name in grainfs mkfs.grainfs fsck.grainfs; do \
		$(call completion,bash,$$name,bash-completion/completions/$$name); \
		$(call completion,zsh,$$name,zsh/$(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)/_$$name); \
		$(call completion,fish,$$name,fish/vendor_completions.d/$$name.fish); \
	done

install-client: products
	install -Dm644 $(CLIENT)/include/grainfs.h '$(TO)/include/grainfs.h'
	install -Dm644 $(OUT)/release/libgrainfs.so '$(TO)/lib/libgrainfs.so.0'
	ln -sfn libgrainfs.so.0 '$(TO)/lib/libgrainfs.so'
	$(call fill_in,$(CLIENT)/grainfs.pc.in,644,$(TO)/lib/pkgconfig/grainfs.pc)
	umask 022; $(OUT)/release/grainfs manual --section 3 '$(TO)/share/man/man3'

install-dkms:
	$(call fill_in,$(PACKAGING)/dkms.conf,644,$(DESTDIR)$(DKMSDIR)/grainfs-$(VERSION)/dkms.conf)
	tar -c --mode=u+w,go=rX $(MODULE_SOURCES) $(addprefix $(PACKAGING)/,build-module check-dkms check-kernel metadata-rustc prepare-kernel tested-series) | \
		(umask 022; tar -x --no-same-owner -C '$(DESTDIR)$(DKMSDIR)/grainfs-$(VERSION)')

deb: ## Make Debian packages of the same in target/deb
	@$(SETUP)/host-packages dpkg-dev
	@$(LOCKED) $(PACKAGING)/make-debs $(OUT)/deb $(VERSION)
