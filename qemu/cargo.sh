#!/usr/bin/env bash
# Runs cargo for $ARCH. For another architecture that takes Debian's compiler, whose standard
# library setup.sh has unpacked.
set -euo pipefail
# shellcheck source=qemu/env.sh
. "$(dirname "$0")/env.sh"

if [ -n "$CROSS_COMPILE" ]; then
	flags=("--sysroot=$FOREIGN_ROOT/usr" "-Clinker=${CROSS_COMPILE}gcc" "-L$FOREIGN_ROOT/link")
	# These run on the host, which has no 32-bit C library.
	[ "$ARCH" != i386 ] || flags+=(-Ctarget-feature=+crt-static)
	CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${flags[*]}")
	export CARGO_ENCODED_RUSTFLAGS RUSTC=/usr/bin/rustc CARGO_BUILD_TARGET=$RUST_TARGET
	export TARGET_CC=${CROSS_COMPILE}gcc CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$REPO/target}/cross
fi
exec cargo "$@"
