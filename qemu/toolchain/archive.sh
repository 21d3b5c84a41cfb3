# shellcheck shell=bash
# How to reach Debian's archive from this machine. The scripts that fetch packages read this file.

# shellcheck disable=SC2034 # for the scripts that read this file
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
mirror=${DEBIAN_MIRROR:-}
if [ -z "$mirror" ]; then
	# shellcheck disable=SC2016 # apt expands it
	mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
fi
if [ -z "$mirror" ]; then
	echo "apt knows no Debian mirror: run 'apt-get update', or set DEBIAN_MIRROR to one." >&2
	exit 1
fi

# Prints the settings of this machine's apt that concern the network, such as its proxy.
network_settings() {
	apt-config dump | sed -nE '/^Acquire::(https?::|Check-|Retries)/p'
}
