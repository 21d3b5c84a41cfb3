# shellcheck shell=bash
# Copies the build's files from $top to `checkout`, with `mock-step` for each slow step. The mock
# Debian archive gets a kernel and its source for each word of $all_series.
# shellcheck disable=SC2154 # The test sets the variables.
# shellcheck disable=SC2164 # The runner stops the script if cd fails.
# shellcheck disable=SC2086 # The values that are not quoted have no spaces or wildcards.

mkdir -p bin checkout/{rust,userspace}; touch archive calls
for series in $all_series; do
    printf '%s\n' linux-source-$series linux-binary-unsigned-$series.4+deb13-{,cloud-}amd64 >> archive
done
cd checkout; cp -r "$top"/{Makefile,Kbuild,Cargo.toml,qemu} .; cp -r "$top"/userspace/packaging userspace
printf '7.3\n7.2\n' > userspace/packaging/tested-series
for step in ../bin/cargo qemu/demo qemu/toolchain/{enter,fetch-kernel,host-packages,make-root,unpack-root,with-archive}; do
    cp "$top"/tests/host/mock-step $step
done
