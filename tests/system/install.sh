#!/bin/bash
# install.sh SUITE: installs the kernel from the backports of SUITE, and then the packages as the manual says.
set -euo pipefail
export DEBIAN_FRONTEND=noninteractive
cd /root
apt-get -qq install -t "$1-backports" linux-image-amd64 linux-headers-amd64 libelf-dev
version=$(dpkg-query -Wf '${Version}' linux-headers-amd64)
apt-get -qq install "linux-source-$(cut -d. -f1,2 <<<"$version")=$version" ./*.deb ||
	{ cat /var/lib/dkms/grainfs/*/build/make.log; exit 1; }
dkms status | grep installed
