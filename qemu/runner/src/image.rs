//! `make image`: a system with its root on glintfs, which needs only QEMU to run.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;

use crate::arch::NO_PARALLEL_FLASH;
use crate::{Chip, Geometry, Guest, Kit};

/// Leaves `kernel`, `initramfs.cpio`, `factory.img`, `flash` and the script `run` in `out`.
pub fn build_image(kit: &Kit, out: &Path) -> Result<()> {
    fs::create_dir_all(out)?;
    fs::copy(kit.kernel_image(), out.join("kernel"))?;

    let (flash, geometry) = (out.join("flash"), Geometry::new(2048, 128 << 10, 512)?);
    if flash.exists() {
        fs::remove_file(&flash)?;
    }
    let exchange = tempfile::tempdir()?;
    let guest = Guest::new(kit).chip(&Chip::create(&flash, geometry)?).exchange(exchange.path());
    guest.run("qemu/image/files.sh")?.expect_success()?;
    for name in ["initramfs.cpio", "factory.img"] {
        fs::copy(exchange.path().join(name), out.join(name))?;
    }

    let (machine, console, size) = (kit.arch.machine(), kit.arch.console(), geometry.file_size());
    let script = format!(
        r#"#!/bin/sh
# Boots into a shell on glintfs. Control-A x pulls the plug, and what was synced stays in `flash`.
cd "$(dirname "$0")" || exit
exec {machine} \
	-m 256 -nographic -nic none -no-reboot -kernel kernel -initrd initramfs.cpio \
	-append 'console={console} quiet panic=-1 oops=panic acpi=noirq {NO_PARALLEL_FLASH}' \
	-object memory-backend-file,id=flash,share=on,size={size},mem-path=flash \
	-device ivshmem-plain,memdev=flash
"#
    );
    fs::write(out.join("run"), script)?;
    Ok(fs::set_permissions(out.join("run"), Permissions::from_mode(0o755))?)
}
