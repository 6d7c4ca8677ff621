#!/bin/bash
# In the guest: prepares users and devices for xfstests, and runs its `check` on mtd0 and mtd1.
# usage: guest.sh TREE ARGUMENTS...
set -eu

# The tests run programs of the tree as other users, who may have no way to it.
mkdir -p /run/xfstests /run/test /run/scratch /home/fsgqa
mount --bind "$1" /run/xfstests
shift
cd /run/xfstests

id=2000
for user in fsgqa fsgqa2 123456-fsgqa; do
	id=$((id + 1))
	grep -q "^$user:" /etc/passwd && continue
	echo "$user:*:$id:$id::/home/fsgqa:/bin/bash" >>/etc/passwd
	echo "$user:x:$id:" >>/etc/group
done
chown fsgqa: /home/fsgqa
echo '127.0.0.1 localhost guest' >/etc/hosts

# Each file of the host's that is opened, and each link that is followed there, costs round trips to
# QEMU. Touching them copies them into memory, where programs start twice as fast.
mapfile -t programs < <(PATH=/usr/sbin:/usr/bin type -P bash sh xfs_io awk sed grep cat cp rm mv ln \
	ls mkdir touch stat df od tr cut sort head tail wc expr date md5sum basename dirname readlink \
	realpath sleep sync mount umount findmnt tee seq id uname dd cmp diff env perl chmod mkfs)
mapfile -t libraries < <(ldd "${programs[@]}" | grep -o '/[^ ]*\.so[^ ]*' | sort -u)
touch -c "${programs[@]}" "${libraries[@]}" /etc/ld.so.cache
touch -ch "${programs[@]}" "${libraries[@]}" /bin /sbin /lib* /etc/alternatives/awk

case $FS in
glintfs)
	flash format 0
	devices=(/dev/mtdblock0 /dev/mtdblock1)
	;;
ubifs)
	for n in 0 1; do
		ubiattach -m $n -d $n >/dev/null
		ubimkvol /dev/ubi$n -N volume -m >/dev/null
	done
	devices=(/dev/ubi0_0 /dev/ubi1_0)
	;;
esac

# Every test reads this file, after the suite has looked for its programs.
export HOST_OPTIONS=/run/xfstests.config
cat >$HOST_OPTIONS <<END
export FSTYP=$FS TEST_DEV=${devices[0]} SCRATCH_DEV=${devices[1]}
export TEST_DIR=/run/test SCRATCH_MNT=/run/scratch RESULT_BASE=$EXCHANGE
# There is no syslog and no udev, and wipefs would rewrite NAND through mtdblock.
export LOGGER_PROG=: UDEV_SETTLE_PROG=: WIPEFS_PROG=
END
# The suite expects access times to outlive a mount, which by default they do not.
[ "$FS" != glintfs ] ||
	export MKFS_OPTIONS=--force MOUNT_OPTIONS='-o storeatime' TEST_FS_MOUNT_OPTS='-o storeatime'

# Every test looks for a hundred programs, so each directory here costs time.
PATH=/usr/sbin:/usr/bin:/sbin:/bin exec ./check "$@" 2>&1
