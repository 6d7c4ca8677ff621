#!/usr/bin/env bash
# Builds a module for the guest kernel of one flavour, and prints the path of the result.
#
#   glintfs   the file system
#   kunit     the file system with its KUnit suites
#   strict    the first of those, from nothing; any warning is an error
#   clippy    the second, likewise and under Clippy
#   testnand  the test NAND
#   lockup    one that locks up a CPU
#   meter     the counters of the benchmark
#
# Kbuild writes beside its sources, so each variant gets its own tree of links under build/.
set -euo pipefail
# shellcheck source=qemu/env.sh
. "$(dirname "$0")/env.sh"

usage='usage: build-module.sh debug|fast glintfs|kunit|strict|clippy|testnand|lockup|meter'
kernel=$("$REPO/qemu/build-kernel.sh" "${1:?$usage}")
variant=${2:?$usage}
tree=$REPO/build/$(basename "$kernel")/${variant/strict/glintfs}

name=glintfs root=$REPO sources=(Kbuild rust/core rust/module) flags=() strict=false
case $variant in
glintfs) ;;
kunit) flags=(GLINTFS_KUNIT=y) ;;
strict) strict=true ;;
clippy) strict=true flags=(GLINTFS_KUNIT=y CLIPPY=1) ;;
testnand | lockup) name=$variant root=$REPO/qemu/$variant sources=(.) flags=(KCFLAGS=-Werror) ;;
meter) name=meter root=$REPO/qemu/meter sources=(.) flags=(KCFLAGS=-Werror) ;;
*) echo "$usage" >&2 && exit 2 ;;
esac

link_sources() {
	find "$tree" -type l -delete
	# What a build in the checkout itself has left must not be written through a link.
	(cd "$root" && find "${sources[@]}" -type f ! -name '.*' ! -name '*.o' ! -name '*.ko' \
		! -name '*.mod' ! -name '*.mod.c' ! -name '*.rmeta' ! -name '*_generated*' \
		! -name modules.order ! -name Module.symvers ! -path 'rust/core/tests/*' -print0) |
		while IFS= read -rd '' file; do
			[ -d "$tree/${file%/*}" ] || [[ $file != */* ]] || mkdir -p "$tree/${file%/*}"
			ln -sf "$root/$file" "$tree/$file"
		done
}

mkdir -p "$tree"
exec 9>"$tree.lock"
flock 9
if $strict; then find "$tree" -mindepth 1 -delete; fi
link_sources
"${KERNEL_MAKE[@]}" -s -C "$kernel" M="$tree" -j"$(nproc)" "${flags[@]}" modules 2>&1 | tee "$tree.log" >&2
if $strict && grep -qi 'warning' "$tree.log"; then
	echo "build-module.sh: the module builds with warnings" >&2
	exit 1
fi
# Built into a kernel, a longer name would be missing from backtraces, with a warning. On 32-bit ARM
# that still goes for the closures that are handed to the second stack.
if [ "$variant" = strict ] && [ "$ARCH" != arm ] && "${CROSS_COMPILE}nm" -j "$tree/$name.ko" | grep -E '.{512}' >&2; then
	echo "build-module.sh: these symbols are too long for kallsyms" >&2
	exit 1
fi
# A guest that is running keeps reading the file that it opened.
if ! cmp -s "$tree/$name.ko" "$tree.ko"; then
	cp "$tree/$name.ko" "$tree.ko.part"
	mv "$tree.ko.part" "$tree.ko"
fi
echo "$tree.ko"
