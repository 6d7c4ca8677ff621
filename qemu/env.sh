# shellcheck shell=bash disable=SC2034
# Where the guest's tool chain and kernels live. Sourced by the other scripts.

REPO=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${GLINTFS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/glintfs}
BINDGEN_VERSION=0.72.1
BINDGEN_ROOT=$CACHE/bindgen-$BINDGEN_VERSION
KERNEL_PACKAGE=linux-source-6.12

# Debian's compiler is named in full because rustup's may come first on PATH and lacks rust-src.
KERNEL_MAKE=(make RUSTC=/usr/bin/rustc HOSTRUSTC=/usr/bin/rustc
	CLIPPY_DRIVER=/usr/bin/clippy-driver RUSTFMT=/usr/bin/rustfmt
	"BINDGEN=$BINDGEN_ROOT/bin/bindgen")
export LIBCLANG_PATH=/usr/lib/llvm-19/lib
# What was given to our own make is not meant for Kbuild.
unset MAKEFLAGS MAKELEVEL MFLAGS

step() { printf '==> %s\n' "$*" >&2; }

package_version() { dpkg-query -W -f '${Version}' "$1"; }

kernel_source() { echo "$CACHE/source-$(package_version "$KERNEL_PACKAGE")"; }

# A module needs the very compiler that built its kernel, so the compilers are part of the key.
kernel_dir() {
	local flavour=$1 key
	key=$({
		package_version "$KERNEL_PACKAGE"
		/usr/bin/rustc --version
		gcc --version
		grep -hE '^(# )?CONFIG_' "$REPO/qemu/config/base.config" "$REPO/qemu/config/$flavour.config"
	} | sha256sum | cut -c1-12)
	echo "$CACHE/kernel-$flavour-$key"
}
