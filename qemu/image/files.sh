#!/usr/bin/env bash
# In the guest, and from its programs: makes the initramfs and the factory image of a small system
# with its root on glintfs, and writes that image to mtd0.
set -euo pipefail
here=$(dirname "$0") out=$EXCHANGE tool=$GLINTFS_TOOL work=/dev/shm

mkdir -p "$work"/initramfs/{bin,proc,root} "$work"/root/{bin,sbin,usr/bin,usr/sbin,dev,etc,proc,sys,root}
install /bin/busybox "$work/initramfs/bin/"
install "$here/init" "$work/initramfs/"
install -m 644 "$GLINTFS_KO" "$work/initramfs/glintfs.ko"
install -m 644 "$TESTNAND_KO" "$work/initramfs/testnand.ko"
(cd "$work/initramfs" && find . | busybox cpio -o -H newc -R 0:0 2>/dev/null) >"$out/initramfs.cpio"

install /bin/busybox "$work/root/bin/"
chroot "$work/root" /bin/busybox --install -s
install "$tool" "$work/root/usr/sbin/glintfs"
ln -s glintfs "$work/root/usr/sbin/fsck.glintfs"
ldd "$tool" | grep -o '/[^ ]*' | xargs cp -L --parents -t "$work/root"
cp "$here/fstab" "$work/root/etc/"
read -r console _ </proc/consoles
sed "s/^CONSOLE:/$console:/" "$here/inittab" >"$work/root/etc/inittab"
"$tool" mkfs --force --quiet --root "$work/root" --all-root --device-table "$here/devices" \
	--page-size 2048 --block-size 128KiB "$out/factory.img"
nandwrite -qp /dev/mtd0 "$out/factory.img"
