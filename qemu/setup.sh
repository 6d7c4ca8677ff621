#!/usr/bin/env bash
# Installs what the guest and the tests need and is missing: Debian packages, and a few crates in the cache.
# With the argument "suites", also the outside test programs.
set -euo pipefail
# shellcheck source=qemu/env.sh
. "$(dirname "$0")/env.sh"

# What the tests run in the guest.
programs=(busybox-static mtd-utils xfsprogs e2fsprogs sqlite3 attr acl fio stress-ng libacl1-dev)
# And what any Debian host has, but a guest of another architecture needs its own of.
essentials=(bash coreutils diffutils findutils grep sed tar gzip mawk util-linux mount kmod libc-bin perl-base)
packages=(
	# The kernel and the module.
	rustc-web rust-web-src libclang-19-dev gcc libc6-dev make
	flex bison bc libelf-dev libssl-dev kmod xz-utils ca-certificates
	# The tests of the tools.
	fakeroot
	# The lints.
	rust-web-clippy rustfmt-web shellcheck
	"${programs[@]}" ${QEMU_PACKAGE:+"$QEMU_PACKAGE"}
)
[ -n "$KERNEL_ROOT" ] || packages+=("$KERNEL_PACKAGE")
[ -z "$CROSS_COMPILE" ] || packages+=("gcc-${CROSS_COMPILE%-}" "libc6-dev-$DEBIAN_ARCH-cross")
[ "$ARCH" != arm ] || packages+=(lz4 squashfs-tools)
command -v cargo >/dev/null || packages+=(cargo-web)

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

apt_install() {
	as_root env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 \
		install -y --no-install-recommends "$@"
}

install_packages() {
	local missing
	mapfile -t missing < <(printf '%s\n' "${packages[@]}" |
		grep -vxFf <(dpkg-query -W -f '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p'))
	[ "${#missing[@]}" -gt 0 ] || return 0
	step "installing ${missing[*]}"
	if ! apt_install "${missing[@]}"; then
		step "updating the package lists, then trying again"
		as_root apt-get update
		apt_install "${missing[@]}"
	fi
}

install_bindgen() {
	[ ! -x "$BINDGEN_ROOT/bin/bindgen" ] || return 0
	step "building bindgen $BINDGEN_VERSION in $BINDGEN_ROOT (once; about 2 minutes)"
	cargo install --locked --root "$BINDGEN_ROOT" "bindgen-cli@$BINDGEN_VERSION"
}

# With a state of its own, in the directory $1, APT leaves the host as it is.
apt_in() {
	mkdir -p "$1"/{lists,archives}/partial
	apt-get -qq -o "Dir::State=$1" -o Dir::State::status=/dev/null -o "Dir::Cache=$1" \
		-o APT::Sandbox::User="$(id -un)" "${@:2}"
}

# To get a newer build of the same release, delete $KERNEL_ROOT.
unpack_later_kernel() {
	[ ! -e "$KERNEL_ROOT/version" ] || return 0
	local work=$KERNEL_ROOT.part suite=trixie-backports mirror
	step "fetching $KERNEL_PACKAGE from $suite into $KERNEL_ROOT"
	rm -rf "$KERNEL_ROOT" "$work"
	mkdir -p "$work"
	# shellcheck disable=SC2016 # The field is APT's.
	mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
	echo "deb ${mirror:?APT knows no mirror of Debian; run apt-get update} $suite main" >"$work/sources.list"
	local apt=(apt_in "$work" -o "Dir::Etc::sourcelist=$work/sources.list" -o Dir::Etc::sourceparts=-)
	"${apt[@]}" update
	(cd "$work" && "${apt[@]}" download "$KERNEL_PACKAGE")
	dpkg-deb --extract "$work"/*.deb "$KERNEL_ROOT"
	dpkg-deb --field "$work"/*.deb Version >"$KERNEL_ROOT/version"
	rm -rf "$work"
}

unpack_foreign_root() {
	local wanted=("libstd-rust-web-dev=$(package_version rustc-web)") work=$FOREIGN_ROOT.part package
	[ -z "${QEMU_PACKAGE:-}" ] || wanted+=("${programs[@]}" "${essentials[@]}")
	[ "$(cat "$FOREIGN_ROOT/packages" 2>/dev/null)" != "${wanted[*]}" ] || return 0
	step "unpacking Debian's packages for $DEBIAN_ARCH in $FOREIGN_ROOT"
	rm -rf "$FOREIGN_ROOT" "$work"
	local apt=(apt_in "$work" -o "APT::Architecture=$DEBIAN_ARCH" -o "APT::Architectures=$DEBIAN_ARCH")
	# A source of the host's may lack this architecture. The next step names what is really missing.
	"${apt[@]}" update || true
	"${apt[@]}" install --download-only --no-install-recommends "${wanted[@]}"
	# With /usr merged as on the host, whose own programs would otherwise show through.
	mkdir -p "$FOREIGN_ROOT"/{dev,proc,run,link,usr/{bin,sbin,lib}}
	ln -s usr/{bin,sbin,lib} "$FOREIGN_ROOT"
	for package in "$work"/archives/*.deb; do
		dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$FOREIGN_ROOT"
	done
	# The host's accounts and settings stay in force.
	rm -rf "${FOREIGN_ROOT:?}/etc" "$work"
	# The linker must see no other library there, since libc.so names paths of the guest.
	ln -s "../usr/lib/${CROSS_COMPILE%-}/libacl.so.1" "$FOREIGN_ROOT/link/libacl.so"
	ln -s mawk "$FOREIGN_ROOT/usr/bin/awk"
	ln -sf bash "$FOREIGN_ROOT/usr/bin/sh"
	echo "${wanted[*]}" >"$FOREIGN_ROOT/packages"
}

install_suites() {
	# A guest finds its own at the same path, whatever its architecture.
	local crate root=${CROSS_COMPILE:+$FOREIGN_ROOT}$CACHE/suites
	for crate in pjdfstest@0.2.2 fsx@0.3.2; do
		grep -qs "^\"${crate/@/ } " "$root/.crates.toml" && continue
		step "building $crate in $root (once; about a minute)"
		# fsx builds only with an off_t of 64 bits.
		RUST_LIBC_UNSTABLE_GNU_FILE_OFFSET_BITS=64 "$REPO/qemu/cargo.sh" install --locked --root "$root" "$crate"
	done
}

if ! command -v dpkg-query >/dev/null; then
	echo "setup.sh: the guest is built from Debian's packages, and this is not Debian" >&2
	exit 1
fi
mkdir -p "$CACHE"
exec 9>"$CACHE/setup.lock"
flock 9
install_packages >&2
install_bindgen >&2
[ -z "$KERNEL_ROOT" ] || unpack_later_kernel >&2
[ -z "$CROSS_COMPILE" ] || unpack_foreign_root >&2
[ "${1:-}" != suites ] || install_suites >&2
