#!/usr/bin/env bash
# Installs what the guest and the tests need and is missing: Debian packages, and a few crates in the cache.
# With the argument "suites", also the outside test programs.
set -euo pipefail
# shellcheck source=qemu/env.sh
. "$(dirname "$0")/env.sh"

packages=(
	# The kernel and the module.
	"$KERNEL_PACKAGE" rustc-web rust-web-src libclang-19-dev gcc libc6-dev make
	flex bison bc libelf-dev libssl-dev kmod xz-utils ca-certificates
	# The lints.
	rust-web-clippy rustfmt-web shellcheck
	# The guest, and the programs that the tests run in it.
	qemu-system-x86 busybox-static mtd-utils xfsprogs e2fsprogs sqlite3 attr acl fio stress-ng libacl1-dev
)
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

install_suites() {
	local crate
	for crate in pjdfstest@0.2.2 fsx@0.3.2; do
		grep -qs "^\"${crate/@/ } " "$CACHE/suites/.crates.toml" && continue
		step "building $crate in $CACHE/suites (once; about a minute)"
		cargo install --locked --root "$CACHE/suites" "$crate"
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
[ "${1:-}" != suites ] || install_suites >&2
