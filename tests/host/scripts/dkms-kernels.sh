# shellcheck shell=bash
# Installs the DKMS files of the checkout $top, and makes the headers of kernels that fit and that
# do not.
# shellcheck disable=SC2154 # The test sets the variables.

make -sC "$top" install-dkms DESTDIR="$PWD"
printf '#!/bin/sh\necho rustc 0.1\n' > rustc; chmod +x rustc
mkdir -p fit/rust; touch fit/rust/libkernel.rmeta
printf 'CONFIG_%s=y\n' RUST FS_DAX {LZ4,ZSTD}_{,DE}COMPRESS > fit/.config; cp -r fit other-compiler
echo 'CONFIG_RUSTC_VERSION_TEXT="rustc 0.1"' >> fit/.config
cp -r fit no-metadata; rm no-metadata/rust/libkernel.rmeta
