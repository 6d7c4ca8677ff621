#!/usr/bin/env bash
# Packs the tools for Debian, and prints the path of the package.
set -euo pipefail
cd "$(dirname "$0")/../.."
cargo build --quiet --release --package glintfs
tool=${CARGO_TARGET_DIR:-target}/release/glintfs
version=$("$tool" --version | cut -d' ' -f2) architecture=$(dpkg --print-architecture)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
umask 022

root=$work/root share=$work/root/usr/share
install -Ds "$tool" "$root/usr/sbin/glintfs"
ln -s glintfs "$root/usr/sbin/mkfs.glintfs"
ln -s glintfs "$root/usr/sbin/fsck.glintfs"
"$tool" man "$share/man/man8"
gzip -9n "$share"/man/man8/*
"$tool" completions bash | install -Dm 644 /dev/stdin "$share/bash-completion/completions/glintfs"
"$tool" completions zsh | install -Dm 644 /dev/stdin "$share/zsh/vendor-completions/_glintfs"
install -Dm 644 LICENSE "$share/doc/glintfs/copyright"
install -m 644 docs/tools.md "$share/doc/glintfs/"

# dpkg-shlibdeps runs only in what looks like a source package.
mkdir -p "$work/debian" "$root/DEBIAN" build
touch "$work/debian/control"
depends=$(cd "$work" && dpkg-shlibdeps -O root/usr/sbin/glintfs 2>/dev/null)
cat >"$root/DEBIAN/control" <<END
Package: glintfs
Version: $version
Architecture: $architecture
Maintainer: The glintfs project
Depends: ${depends#*=}
Section: admin
Priority: optional
Description: tools for the glintfs flash file system
 Makes, flashes, reads, checks and repairs glintfs volumes, on raw flash
 and in image files.
END
package=build/glintfs_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
echo "$package"
