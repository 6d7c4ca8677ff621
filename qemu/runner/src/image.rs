//! `make image`: a system with its root on glintfs, which needs only QEMU to run.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{Chip, Geometry, Guest, Kit, quote, repo};

/// Leaves `bzImage`, `initramfs.cpio`, `factory.img`, `flash` and the script `run` in `out`.
pub fn build_image(kit: &Kit, out: &Path) -> Result<()> {
    fs::create_dir_all(out)?;
    let (tool, module) = kit.tool.as_ref().zip(kit.module.as_ref()).context("it needs glintfs")?;
    let mut files = Command::new(repo().join("qemu/image/files.sh"));
    ensure!(files.args([out, tool, module, &kit.testnand]).status()?.success(), "files.sh failed");
    fs::copy(kit.kernel_dir.join("arch/x86/boot/bzImage"), out.join("bzImage"))?;

    let (flash, geometry) = (out.join("flash"), Geometry::new(2048, 128 << 10, 512)?);
    if flash.exists() {
        fs::remove_file(&flash)?;
    }
    let image = quote(&out.join("factory.img").to_string_lossy());
    let guest = Guest::new(kit).chip(&Chip::create(&flash, geometry)?);
    guest.run(&format!("nandwrite -qp /dev/mtd0 {image}"))?.expect_success()?;

    let script = format!(
        r#"#!/bin/sh
# Boots into a shell on glintfs. Control-A x pulls the plug, and what was synced stays in `flash`.
cd "$(dirname "$0")" || exit
exec qemu-system-x86_64 -accel tcg -m 256 -nographic -nic none -no-reboot \
	-kernel bzImage -initrd initramfs.cpio -append 'console=ttyS0 quiet panic=-1 oops=panic acpi=noirq' \
	-object memory-backend-file,id=flash,share=on,size={},mem-path=flash \
	-device ivshmem-plain,memdev=flash
"#,
        geometry.file_size()
    );
    fs::write(out.join("run"), script)?;
    Ok(fs::set_permissions(out.join("run"), Permissions::from_mode(0o755))?)
}
