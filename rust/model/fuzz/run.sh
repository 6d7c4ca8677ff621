#!/usr/bin/env bash
# Runs each target of cargo fuzz, or those in $ONLY, for $MINUTES. The corpus is kept in build/.
set -euo pipefail
# shellcheck source=qemu/env.sh
. "$(dirname "$0")/../../../qemu/env.sh"

export PATH=$CACHE/cargo-fuzz/bin:$PATH
if ! command -v cargo-fuzz >/dev/null; then
	step "building cargo-fuzz in $CACHE/cargo-fuzz (once)"
	cargo install --locked --root "$CACHE/cargo-fuzz" cargo-fuzz
fi

cd "$REPO"
IFS=, read -ra targets <<<"${ONLY:-mount,replay,walk,fsck}"
for target in "${targets[@]}"; do
	step "fuzzing $target for ${MINUTES:=60} minutes"
	mkdir -p "build/fuzz/$target"
	# The core has no unsafe code for a sanitizer to watch, and without one a stable compiler will do.
	cargo fuzz run --fuzz-dir rust/model/fuzz --target-dir target/fuzz --sanitizer none --release \
		"$target" "build/fuzz/$target" -- -max_total_time=$((60 * MINUTES)) -timeout=60 -max_len=128 \
		-artifact_prefix="build/fuzz/$target-"
done
