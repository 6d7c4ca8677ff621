#!/usr/bin/env bash
# Builds the guest kernel of one flavour (debug or fast) for $ARCH unless it is cached, and prints its directory.
set -euo pipefail
# shellcheck source=qemu/env.sh
. "$(dirname "$0")/env.sh"

flavour=${1:?usage: build-kernel.sh debug|fast}
: "${KERNEL_IMAGE:?Linux has no Rust for ARCH=$ARCH}"
source=$(kernel_source)
out=$(kernel_dir "$flavour")
mapfile -t fragments < <(config_fragments "$flavour")

unpack() {
	step "unpacking Linux $(kernel_version)"
	rm -rf "$source.part"
	mkdir -p "$source.part"
	tar -xf "$KERNEL_ROOT/usr/src/$KERNEL_PACKAGE.tar.xz" -C "$source.part" --strip-components=1
	mv "$source.part" "$source"
}

configure() {
	"${KERNEL_MAKE[@]}" -s -C "$source" O="$out" tinyconfig >/dev/null
	"$source/scripts/kconfig/merge_config.sh" -m -O "$out" "$out/.config" "${fragments[@]}" >/dev/null
	"${KERNEL_MAKE[@]}" -s -C "$source" O="$out" olddefconfig
	# Kconfig drops an option silently when its dependencies are not met. A preference among
	# detectors goes where there is only one, and since 7.0 most processors always preempt.
	if grep -h '^CONFIG_' "${fragments[@]}" | grep -vE '_PREFER_BUDDY|PREEMPT_VOLUNTARY' | grep -vxFf "$out/.config"; then
		echo "build-kernel.sh: Kconfig dropped the options above" >&2
		exit 1
	fi
}

build() {
	step "building the $flavour kernel in $out (once; about 12 minutes on two cores)"
	mkdir -p "$out"
	(cd "$out" && configure)
	"${KERNEL_MAKE[@]}" -C "$source" O="$out" -j"$(nproc)" "$KERNEL_IMAGE" modules 2>&1 | tee "$out/build.log" |
		awk '/^  (CC|RUSTC) / && ++n % 100 == 0 { print "    " n " files compiled"; fflush() }' ||
		{ tail -n 30 "$out/build.log"; exit 1; }
	touch "$out/.complete"
}

mkdir -p "$CACHE"
exec 9>"$out.lock"
flock 9
if [ ! -e "$out/.complete" ]; then
	# The flavours share one source.
	(flock 8 && { [ -d "$source" ] || unpack; }) 8>"$CACHE/unpack.lock"
	build >&2
fi
# For modprobe in the guest.
if [ ! -e "$out/.installed" ]; then
	PATH=$PATH:/usr/sbin "${KERNEL_MAKE[@]}" -s -C "$out" INSTALL_MOD_PATH="$out/root" modules_install >&2
	touch "$out/.installed"
fi
# For the runner.
if [ -n "$CROSS_COMPILE" ]; then ln -sfn "$FOREIGN_ROOT" "$out/programs"; fi
echo "$out"
