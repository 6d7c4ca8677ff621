//! What `make run` shows when it has no terminal and no command: a power cut, and what survives.

use anyhow::Result;
use glintfs_runner::{Chip, Cut, Geometry, Guest, Kit, Leaves, Setup, quote};

/// Compares both copies with `$tree`. A file of the second may be cut short, but never wrong.
const COMPARE: &str = r#"
set -e
diff -r "$tree" first
echo "first copy, synced:    all $(find first -type f | wc -l) files are intact"
sums() { (cd "$1" && find . -type f -exec md5sum {} + | sort); }
whole=$(comm -12 <(sums "$tree") <(sums second) | wc -l) short=0 empty=0
while read -r _ file; do
    if [ ! -s "second/$file" ]; then
        empty=$((empty + 1))
    else
        cmp -n "$(stat -c %s "second/$file")" "second/$file" "$tree/$file"
        short=$((short + 1))
    fi
done < <(comm -13 <(sums "$tree") <(sums second))
absent=$(($(find "$tree" -type f | wc -l) - whole - short - empty))
echo "second copy, cut off:  $whole files whole, $short a correct prefix, $empty empty, $absent absent, none wrong"
cd /
flash umount
flash check
"#;

pub fn run(kit: &Kit, guest: Guest) -> Result<()> {
    let chip = Chip::temporary(Geometry::new(2048, 128 << 10, 2048)?)?;
    let guest = guest.chip(&chip).echo();
    let tree = format!("tree={}", quote(&kit.kernel_source()?.join("kernel").to_string_lossy()));
    let operations = || chip.counters().map(|count| count.programs + count.erases);

    println!("==> formatting a 256 MiB NAND chip, and copying Linux's kernel/ directory to it");
    guest.clone().run("flash format")?.expect_success()?;
    let guest = guest.setup(Setup::Mounted);
    let before = operations()?;
    guest.run(&format!("{tree}; cp -a \"$tree\" first && sync && df -h ."))?.expect_success()?;

    let after = u32::try_from((operations()? - before) / 2)?;
    println!("==> copying it again; the power fails in flash operation {after}, about half way");
    let cut = Cut { after, leaves: Leaves::Partial }.command();
    guest.run(&format!("{tree}; {cut}; cp -a \"$tree\" second && sync"))?.expect_cut()?;

    println!("==> booting again, and comparing");
    guest.run(&format!("{tree}\n{COMPARE}"))?.expect_success()?;
    println!("==> the volume survived the cut");
    Ok(())
}
