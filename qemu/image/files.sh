#!/usr/bin/env bash
# Makes the initramfs and the factory image of a small system with its root on glintfs.
# usage: files.sh OUT GLINTFS GLINTFS_KO TESTNAND_KO
set -euo pipefail
here=$(dirname "$0") out=$1 tool=$2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir -p "$work"/initramfs/{bin,proc,root} "$work"/root/{bin,sbin,usr/bin,usr/sbin,dev,etc,proc,sys,root}
install /bin/busybox "$work/initramfs/bin/"
install "$here/init" "$work/initramfs/"
install -m 644 "$3" "$work/initramfs/glintfs.ko"
install -m 644 "$4" "$work/initramfs/testnand.ko"
(cd "$work/initramfs" && find . | busybox cpio -o -H newc -R 0:0 2>/dev/null) >"$out/initramfs.cpio"

install /bin/busybox "$work/root/bin/"
busybox --list-full | grep -vx 'bin/busybox' | while read -r applet; do
	ln -s /bin/busybox "$work/root/$applet"
done
install "$tool" "$work/root/usr/sbin/glintfs"
ln -s glintfs "$work/root/usr/sbin/fsck.glintfs"
ldd "$tool" | grep -o '/[^ ]*' | xargs cp -L --parents -t "$work/root"
cp "$here"/{fstab,inittab} "$work/root/etc/"
"$tool" mkfs --force --quiet --root "$work/root" --all-root --device-table "$here/devices" \
	--page-size 2048 --block-size 128KiB "$out/factory.img"
