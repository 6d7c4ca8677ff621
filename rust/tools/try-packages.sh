#!/usr/bin/env bash
# Installs the tools in each way that they are shipped, outside the checkout, and tries each copy.
set -euo pipefail
repo=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

try() {
	"$2" mkfs --quiet --force --root "$repo/docs" --page-size 2048 --block-size 128KiB image
	"$2" cat image tools.md | cmp - "$repo/docs/tools.md"
	echo "ok      $1"
}

dpkg-deb --extract "$repo/$("$repo/rust/tools/deb.sh")" deb
try 'the Debian package' deb/usr/sbin/glintfs

export CARGO_TARGET_DIR=$work/target
cargo install --quiet --locked --root git --git "file://$repo" glintfs
try 'cargo install from a git URL' git/bin/glintfs

cargo package --quiet --allow-dirty --no-verify --manifest-path "$repo/Cargo.toml" -p glintfs-core -p glintfs
for crate in target/package/*.crate; do tar -xf "$crate"; done
# In a registry the core would be beside the tools.
core=(glintfs-core-*)
cargo install --quiet --root crate --path glintfs-[0-9]* \
	--config "patch.crates-io.glintfs-core.path='$work/${core[0]}'"
try 'cargo install from the packaged crates' crate/bin/glintfs
