#!/bin/bash
# install.sh SUITE: installs the kernel from the backports of SUITE, and then the packages as the manual says.
set -euo pipefail
export DEBIAN_FRONTEND=noninteractive
cd /root
apt-get -qq install -t "$1-backports" linux-image-amd64 linux-headers-amd64 linux-source
apt-get -q install ./*.deb
dkms status | grep installed
