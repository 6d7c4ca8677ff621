# shellcheck shell=bash disable=SC2034
# Where the guest's tool chain and kernels live. Sourced by the other scripts.

REPO=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${GLINTFS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/glintfs}
BINDGEN_VERSION=0.72.1
BINDGEN_ROOT=$CACHE/bindgen-$BINDGEN_VERSION

# The guest's architecture, as the kernel names it. For i386 there are only the core and the tools.
ARCH=${ARCH:-x86_64}
case $ARCH in
x86_64) DEBIAN_ARCH=amd64 CROSS_COMPILE='' QEMU_PACKAGE=qemu-system-x86 KERNEL_IMAGE=bzImage ;;
arm64)
	DEBIAN_ARCH=arm64 CROSS_COMPILE=aarch64-linux-gnu- RUST_TARGET=aarch64-unknown-linux-gnu
	QEMU_PACKAGE=qemu-system-arm KERNEL_IMAGE=Image
	;;
arm)
	DEBIAN_ARCH=armhf CROSS_COMPILE=arm-linux-gnueabihf- RUST_TARGET=armv7-unknown-linux-gnueabihf
	QEMU_PACKAGE=qemu-system-arm KERNEL_IMAGE=zImage
	# 6.12 has no Rust for it.
	LINUX=${LINUX:-7.3}
	;;
i386) DEBIAN_ARCH=i386 CROSS_COMPILE=i686-linux-gnu- RUST_TARGET=i686-unknown-linux-gnu ;;
*) echo "ARCH=$ARCH: the choices are x86_64, arm64, arm and, for the tools alone, i386" >&2 && exit 2 ;;
esac
# Debian's packages for a foreign architecture, unpacked. A guest sees them over the host's root.
FOREIGN_ROOT=$CACHE/root-$ARCH

# The guest's release of Linux. Debian 12 has 6.12; setup.sh unpacks any other from a later Debian.
LINUX=${LINUX:-6.12}
KERNEL_PACKAGE=linux-source-$LINUX
case $LINUX in
6.12) KERNEL_ROOT='' ;;
[1-9].[0-9] | [1-9].[0-9][0-9]) KERNEL_ROOT=$CACHE/$KERNEL_PACKAGE ;;
*) echo "LINUX=$LINUX: name a release, such as 6.12 or 7.3" >&2 && exit 2 ;;
esac

# Debian's compiler is named in full because rustup's may come first on PATH and lacks rust-src.
KERNEL_MAKE=(make RUSTC=/usr/bin/rustc HOSTRUSTC=/usr/bin/rustc
	CLIPPY_DRIVER=/usr/bin/clippy-driver RUSTFMT=/usr/bin/rustfmt
	"BINDGEN=$BINDGEN_ROOT/bin/bindgen" "ARCH=$ARCH" "CROSS_COMPILE=$CROSS_COMPILE")
export LIBCLANG_PATH=/usr/lib/llvm-19/lib
# What was given to our own make is not meant for Kbuild.
unset MAKEFLAGS MAKELEVEL MFLAGS

step() { printf '==> %s\n' "$*" >&2; }

package_version() { dpkg-query -W -f '${Version}' "$1"; }

kernel_version() {
	if [ -n "$KERNEL_ROOT" ]; then cat "$KERNEL_ROOT/version"; else package_version "$KERNEL_PACKAGE"; fi
}

kernel_source() { echo "$CACHE/source-$(kernel_version)"; }

config_fragments() {
	local release=later
	[ "$LINUX" != 6.12 ] || release=6.12
	printf '%s\n' "$REPO"/qemu/config/{base,"linux-$release","$ARCH","$1"}.config
}

# A module needs the very compiler that built its kernel, so the compilers are part of the key.
kernel_dir() {
	local flavour=$1 key
	key=$({
		kernel_version
		/usr/bin/rustc --version
		"${CROSS_COMPILE}gcc" --version
		config_fragments "$flavour" | xargs -d '\n' grep -hE '^(# )?CONFIG_'
	} | sha256sum | cut -c1-12)
	echo "$CACHE/kernel-$ARCH-$flavour-$key"
}
