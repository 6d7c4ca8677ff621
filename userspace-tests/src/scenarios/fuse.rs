//! `glintfs mount`. pjdfstest and fsx run on it too, with the other outside suites.

use anyhow::Result;

use super::{Bench, Scenario};

pub fn scenarios() -> Vec<Scenario> {
    named![files_and_dumps, a_killed_mount_keeps_the_promises]
}

fn files_and_dumps(bench: &Bench) -> Result<()> {
    let script = r#"modprobe fuse; mkdir other; head -c 300k /dev/urandom >content
        describe() { (cd $1; find . -printf '%p %M %u %g %s %n %l %T@\n' | sort; getfattr -hRdm - .; md5sum dir/*); }
        as_user() { setpriv --reuid 9 --regid 9 --clear-groups "$@"; }
        fill() (
            cd $1; mkdir dir; setfacl -d -m u:9:r dir; cp /dev/shm/content dir/a; ln dir/a b; ln -s b c
            mknod null c 1 3; chmod 640 dir/a; setfattr -n user.k -v v b; chown 7:8 null
            as_user cat dir/a >/dev/null; fails as_user touch dir/b; touch -hd @5 . dir b c null
        )
        # A blank device is formatted, and what FUSE makes of the calls is what the module would.
        glintfs mount /dev/mtd0 $MNT; fill $MNT; describe $MNT >first; fails glintfs fsck -n /dev/mtd0
        umount $MNT; flash check; flash mount; describe $MNT | diff first -
        rm -r $MNT/*; fill $MNT; describe $MNT | diff first -; chattr +i $MNT/b; flash umount
        glintfs mount mtd0 $MNT; fails rm $MNT/b; fails truncate -s 0 $MNT/b; umount $MNT

        nanddump -q -f dump /dev/mtd0; nanddump -qo -f spare /dev/mtd0; cp dump before
        for file in dump spare; do
            glintfs mount $file $MNT; diff <(grep -v '^./b \|^./dir/a ' first) <(describe $MNT | grep -v '^./b \|^./dir/a ')
            fails touch $MNT/new; umount $MNT
        done
        cmp dump before; fails glintfs mount --writable spare $MNT; fails glintfs mount content $MNT
        fails glintfs mount dump absent

        glintfs mount --writable dump $MNT; free=$(df -B1 --output=avail $MNT | tail -1)
        head -c $free /dev/urandom >large; cp large $MNT; fails cp large $MNT/more
        rm -f $MNT/more; exec 3<$MNT/large; rm $MNT/large; cmp large - <&3; exec 3<&-; cp content $MNT/new
        umount $MNT; glintfs fsck -n dump; glintfs cat dump new | cmp - content

        # What follows the volume in the dump of a whole chip is none of ours.
        head -c 256k content >other.bin; cat other.bin >>dump
        glintfs mount --writable dump $MNT; touch $MNT/last; umount $MNT
        flock dump true; tail -c 256k dump | cmp - other.bin"#;
    bench.run_script("2K,32K,96", script)
}

/// A kill is a power cut to the volume.
fn a_killed_mount_keeps_the_promises(bench: &Bench) -> Result<()> {
    let script = r#"modprobe fuse
        start() { glintfs mount -f /dev/mtd0 $MNT 3>&- 4>&- & until mountpoint -q $MNT; do sleep 0.1; done; }
        cut() { kill -9 $!; wait $! || true; exec 3>&- 4>&-; umount -l $MNT; flash check; start; }
        start; echo old >$MNT/config; echo log >$MNT/log

        # The child's exit closes its copy of the descriptor, and others write meanwhile.
        exec 3>$MNT/config; /bin/echo half >&3; touch $MNT/other; sync $MNT; test $(<$MNT/config) = half
        exec 4>>$MNT/log; echo synced >&4; sync $MNT/log
        cut; test $(<$MNT/config) = old; test $(tail -1 $MNT/log) = synced; test -e $MNT/other

        echo new >$MNT/config; echo newer >$MNT/next; mv $MNT/next $MNT/renamed
        cut; test $(<$MNT/config) = new; test $(<$MNT/renamed) = newer

        exec 3>$MNT/config 4>>$MNT/config; truncate -s 100 $MNT/config; exec 3>&-; touch $MNT/other
        test $(stat -c %s $MNT/config) = 100; cut; test $(<$MNT/config) = new

        exec 3>$MNT/config; chmod 666 $MNT/config
        cut; test "$(stat -c '%s %a' $MNT/config)" = '0 666'

        exec 3>$MNT/config; echo last >&3; kill $!; wait $!; fails mountpoint -q $MNT
        flash check; test $(glintfs cat /dev/mtd0 config) = last"#;
    bench.run_script("2K,32K,96", script)
}
